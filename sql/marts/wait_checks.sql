-- Each route's inferred mean wait, beside the waits that were measured at habitual transfers to it.
CREATE TABLE wait_checks (
    day_type VARCHAR, -- weekday, saturday or sunday. A holiday counts as a Sunday.
    route_id VARCHAR, -- The route, as in routes.txt.
    mean_wait_s DOUBLE, -- The mean of wait_distribution.
    transfer_wait_s DOUBLE, -- The mean from tap-out to tap-in; null if there are too few transfers.
    transfers BIGINT, -- How many were measured.
    agrees BOOLEAN -- Whether that is within 25% and 30 s of the wait of a rider who just comes.
)
