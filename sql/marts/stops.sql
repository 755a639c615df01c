-- The feed's stops.
CREATE TABLE stops (
    stop_id VARCHAR, -- The stop, as in stops.txt.
    stop_name VARCHAR, -- Its name.
    lat DOUBLE, -- Its latitude, in degrees.
    lon DOUBLE -- Its longitude.
)
