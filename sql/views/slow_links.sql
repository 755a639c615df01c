-- Where traffic costs the most time: each observed link's slowest hour against its quickest, the worst first.
CREATE VIEW slow_links AS
WITH hours AS (
    SELECT day_type, from_stop_id, to_stop_id, start_s // 3600 AS hour, avg(seconds) AS seconds
    FROM link_times GROUP BY ALL HAVING sum(observations) > 0
)

SELECT
    day_type, -- weekday, saturday or sunday.
    from_stop_id, -- The stop where the link begins.
    to_stop_id, -- The next stop.
    stop_name AS from_stop_name, -- The first one's name.
    arg_max(hour, seconds) AS slowest_hour, -- The hour in which it takes longest.
    max(seconds) AS slowest_s, -- Its mean time then.
    min(seconds) AS quickest_s, -- Its mean time in its quickest hour.
    max(seconds) - min(seconds) AS delay_s -- The difference.
FROM hours LEFT JOIN stops ON stop_id = from_stop_id
GROUP BY ALL
ORDER BY delay_s DESC
