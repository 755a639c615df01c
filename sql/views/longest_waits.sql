-- Where riders wait longest: by route, stop and hour, the worst first, where there are at least five riders.
CREATE VIEW longest_waits AS
SELECT
    route_id, -- The route that they boarded.
    origin AS stop_id, -- The stop.
    stop_name, -- Its name.
    board_s // 3600 AS hour, -- The hour in which the bus came.
    count(*) AS riders, -- Riders, over all the days inferred.
    avg(board_s - arrival_s) AS mean_wait_s -- Their mean inferred wait.
FROM passengers LEFT JOIN stops ON stops.stop_id = origin
GROUP BY ALL
HAVING count(*) >= 5
ORDER BY mean_wait_s DESC
