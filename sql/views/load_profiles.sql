-- Where buses fill up: each pattern's load along its stops, over all the days inferred.
CREATE VIEW load_profiles AS
SELECT
    route_id, -- The route.
    pattern_id, -- Its sequence of stops.
    position, -- The stop's place in the pattern, from 0.
    stop_id, -- The stop.
    stop_name, -- Its name.
    avg(boardings) AS boardings, -- Riders who get on there in a day.
    avg(mean_load) AS mean_load, -- Riders aboard the mean bus as it leaves.
    max(peak_load) AS peak_load -- Riders aboard the fullest.
FROM loads LEFT JOIN stops USING (stop_id)
GROUP BY ALL
ORDER BY pattern_id, position
