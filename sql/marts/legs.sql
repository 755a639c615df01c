-- One row for each ride of each day that has been learned from or scored on, with all that is inferred of it.
CREATE TABLE legs (
    service_date DATE, -- The service day, which begins at the day_start setting.
    source_file VARCHAR, -- The tap file, within the taps folder.
    source_line BIGINT, -- The line of that file, as in rides.
    card_key VARCHAR, -- A keyed hash of the card id: the same for one card throughout this workspace.
    route_id VARCHAR, -- The route, as in routes.txt.
    trip_id VARCHAR, -- The trip, as in the feed that the day ran on; null if none fits.
    board_stop_id VARCHAR, -- Where the rider boarded; null if the tap could not be placed.
    alight_stop_id VARCHAR, -- Where they alighted, tapped or estimated.
    board_s INTEGER, -- When their bus came to the first of those, in seconds of the service day.
    alight_s INTEGER, -- When it came to the second.
    board_method VARCHAR, -- tap; vehicle, from where the bus was; coordinates; or unplaced.
    alight_method VARCHAR, -- tap_out; or an estimate from next_boarding, other_days, like_riders or route_only.
    journey_id BIGINT, -- The same for the rides of one journey, and for no others on any day.
    leg_number INTEGER -- The ride's place in its journey, from 1.
)
