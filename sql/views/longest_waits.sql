-- Where riders wait longest: by route, stop and hour, the worst first, where there are at least five riders.
-- Those of each day's first bus are left out, as no bus before it bounds their wait.
CREATE VIEW longest_waits AS
WITH later AS (FROM passengers QUALIFY board_s > min(board_s) OVER (PARTITION BY service_date, route_id, origin))
SELECT
    route_id, -- The route that they boarded.
    origin AS stop_id, -- The stop.
    stop_name, -- Its name.
    board_s // 3600 AS hour, -- The hour in which the bus came.
    count(*) AS riders, -- Riders, over all the days inferred.
    avg(board_s - arrival_s) AS mean_wait_s -- Their mean inferred wait.
FROM later LEFT JOIN stops ON stops.stop_id = origin
GROUP BY ALL
HAVING count(*) >= 5
ORDER BY mean_wait_s DESC
