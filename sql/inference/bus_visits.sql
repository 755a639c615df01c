-- A bus is bunched if it follows the one before within a quarter of that pattern's mean headway in the hour.
CREATE TABLE bus_visits AS
WITH hourly AS (SELECT call, time_s // 3600 AS hour, avg(headway_s) AS usual_s FROM visits GROUP BY ALL)

SELECT
    $service_date::DATE AS service_date,
    calls.route_id,
    calls.direction_id,
    calls.pattern_id,
    visits.trip::INTEGER AS trip,
    calls.position::INTEGER AS position,
    calls.stop_id,
    visits.time_s::INTEGER AS time_s,
    visits.is_seen,
    visits.headway_s::INTEGER AS headway_s,
    visits.headway_s < hourly.usual_s / 4 AS is_bunched,
    visits.boardings::INTEGER AS boardings,
    visits.alightings::INTEGER AS alightings,
    visits.load::INTEGER AS load
FROM visits
JOIN calls USING (call)
JOIN hourly ON hourly.call = visits.call AND hourly.hour = visits.time_s // 3600
