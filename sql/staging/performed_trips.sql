-- A tap that names a performed trip takes what it lacks from that row of TIDES' trips_performed.
UPDATE staged SET
    trip_id = coalesce(staged.trip_id, performed.trip_id),
    route_id = coalesce(staged.route_id, performed.route_id),
    vehicle_id = coalesce(staged.vehicle_id, performed.vehicle_id)
FROM (
    FROM staged WHERE kind = 'performed_trip'
    QUALIFY row_number() OVER (PARTITION BY trip_id_performed ORDER BY source_file DESC, source_line DESC) = 1
) AS performed
WHERE staged.trip_id_performed = performed.trip_id_performed;

DELETE FROM staged WHERE kind = 'performed_trip'
