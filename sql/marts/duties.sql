-- Who drives each trip, in the versions that were made with duties.
CREATE TABLE duties (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that the version was planned for.
    duty_id VARCHAR, -- One driver's day.
    piece INTEGER, -- The duty's run of trips on one bus, from 1.
    trip_id VARCHAR, -- The trip, in the version's feed.
    block_id VARCHAR, -- The bus's day that it is part of.
    route_id VARCHAR, -- The route, as in routes.txt.
    from_stop_id VARCHAR, -- Its first stop.
    to_stop_id VARCHAR, -- Its last.
    departure_s INTEGER, -- When it leaves the first, in seconds of the service day.
    arrival_s INTEGER, -- When it reaches the last.
    sign_on_s INTEGER, -- When the duty begins.
    sign_off_s INTEGER, -- When it ends.
    duty_paid_s INTEGER -- The pay of the whole duty, which each of its rows repeats.
)
