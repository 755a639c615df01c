-- `row` and `silence_s` are not shown in the warehouse. Inference reads the visits back by them.
SELECT
    $service_date::DATE AS service_date,
    trips.route_id, trips.direction_id, trips.trip_id, visits.vehicle_id,
    calls.stop_id,
    visits.stop_sequence::INTEGER AS stop_sequence,
    visits.is_timepoint,
    visits.scheduled_s::INTEGER AS scheduled_s,
    visits.arrival_s::INTEGER AS arrival_s,
    visits.departure_s::INTEGER AS departure_s,
    visits.method::VARCHAR AS method,
    visits.error_s::INTEGER AS error_s,
    visits.row::INTEGER AS row,
    visits.silence_s::FLOAT AS silence_s
FROM visits JOIN trips USING (trip) JOIN calls USING (call)
ORDER BY row
