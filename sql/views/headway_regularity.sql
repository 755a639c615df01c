-- Which routes run unevenly, the worst first, over all the days inferred.
CREATE VIEW headway_regularity AS
SELECT
    route_id, -- The route.
    direction_id, -- Its direction.
    weighted_avg(mean_headway_s, visits) AS mean_headway_s, -- The mean time between buses.
    weighted_avg(headway_cv, visits) AS headway_cv, -- How much it varies within an hour: 0 is perfectly even.
    weighted_avg(bunched_share, visits) AS bunched_share -- The share of buses that are close behind another.
FROM headways
GROUP BY ALL
ORDER BY 4 DESC
