-- Who travels from where to where: riders between each pair of stops, by day and hour.
-- It has only the days inferred: those that some plan has learned from or been scored on.
CREATE VIEW od_flows AS
SELECT
    service_date, -- The service day.
    arrival_s // 3600 AS hour, -- The hour in which the riders came to the origin.
    origin, -- The stop where they boarded.
    destination, -- The stop where they alighted, tapped or estimated.
    count(*) AS riders -- How many.
FROM passengers
GROUP BY ALL
