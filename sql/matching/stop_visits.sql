-- The columns from `row` on are not shown in the warehouse. Later steps read the visits back by them.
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
    visits.silence_s::FLOAT AS silence_s,
    trip::UINTEGER AS trip,
    visits.position::INTEGER AS position,
    visits.boardings::INTEGER AS boardings,
    visits.alightings::INTEGER AS alightings,
    visits.waited::FLOAT AS waited
FROM visits JOIN trips USING (trip) JOIN calls USING (call)
ORDER BY row
