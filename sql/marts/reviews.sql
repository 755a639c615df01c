-- The newest review of each version that has had enough days: a row for each figure of the network and of each route.
CREATE TABLE reviews (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version that was reviewed.
    outcome VARCHAR, -- For the network's punctuality: better, worse or unclear.
    days_before INTEGER, -- How many like days before the version were compared.
    days_since INTEGER, -- How many that ran on it.
    newest_day DATE, -- The last of those.
    route_id VARCHAR, -- The route, as in routes.txt; null for the whole network.
    is_changed BOOLEAN, -- Whether the route's times differ between the two sides, or the trips that its buses come from.
    figure VARCHAR, -- on_time_share, early_share, late_share, running_s, mean_wait_s, or riders: a day's boardings.
    before DOUBLE, -- As observed on the days before; null if it is not known.
    after DOUBLE, -- As observed on the days since.
    change DOUBLE, -- The change that is put down to the version.
    low DOUBLE, -- The lower end of that change's 95% interval.
    high DOUBLE, -- The upper end.
    forecast DOUBLE, -- The change that the version forecast, if it did.
    has_control BOOLEAN, -- Whether the change is net of that on the unchanged routes.
    allows_for_traffic BOOLEAN -- Whether it allows for how slow each day's traffic was.
)
