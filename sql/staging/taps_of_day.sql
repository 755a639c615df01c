SELECT * EXCLUDE (service_date) FROM taps WHERE service_date = $service_date
