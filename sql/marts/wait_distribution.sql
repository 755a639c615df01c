-- How long each route's riders wait, over the whole day, in bins of 30 s.
CREATE TABLE wait_distribution (
    day_type VARCHAR, -- weekday, saturday or sunday. A holiday counts as a Sunday.
    route_id VARCHAR, -- The route, as in routes.txt.
    wait_s DOUBLE, -- The mean wait within the bin.
    probability DOUBLE, -- The share of the route's riders in the bin.
    method VARCHAR -- observed_headways, scheduled_headways (a thin route), transfers or one_to_five_minutes.
)
