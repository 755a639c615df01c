FROM bus_visits
