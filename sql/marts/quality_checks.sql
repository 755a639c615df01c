-- The verdict of each check on each day, and on each route's day. What fails is not learned from.
CREATE TABLE quality_checks (
    service_date DATE, -- The service day, which begins at the day_start setting.
    check_name VARCHAR, -- The check, as its limits are named in taptable.toml.
    route_id VARCHAR, -- The route, or null for the whole day.
    status VARCHAR, -- pass, warn or fail.
    observed DOUBLE, -- What was measured: a count, a share or seconds.
    expected DOUBLE, -- What like days show, or the ideal.
    finding VARCHAR -- What is wrong, in words; null for a pass.
)
