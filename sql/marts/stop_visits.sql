-- When each scheduled trip really came to each stop, and left. Trips that only taps show are added once their
-- day has been learned from. A stop that the bus is known to have missed has no row.
CREATE TABLE stop_visits (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    trip_id VARCHAR, -- The trip, as in the feed that the day ran on.
    vehicle_id VARCHAR, -- The bus that made the visit, if the records name it.
    stop_id VARCHAR, -- The stop, as in stops.txt.
    stop_sequence INTEGER, -- As in stop_times.txt.
    is_timepoint BOOLEAN, -- Whether the feed's time there is exact. A trip's two ends always are.
    scheduled_s INTEGER, -- The published departure, in seconds of the service day; at the last stop, the arrival.
    arrival_s INTEGER, -- When the bus came.
    departure_s INTEGER, -- When it left.
    method VARCHAR, -- reported, positions or taps; interpolated between records that are far apart; or extrapolated beyond them.
    error_s INTEGER -- How far off the times are likely to be; null if that cannot be said.
)
