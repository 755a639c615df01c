-- How each vehicle's positions, farebox and clock did on each day.
CREATE TABLE vehicle_days (
    service_date DATE, -- The service day, which begins at the day_start setting.
    vehicle_id VARCHAR, -- The bus.
    positions INTEGER, -- Its good positions, less repeats.
    trips INTEGER, -- The scheduled trips that it was found on.
    silent_s INTEGER, -- The published length of its block's trips during which it reported nothing.
    taps INTEGER, -- Its rides.
    unplaced_taps INTEGER, -- Those that could be given no stop.
    taps_missed INTEGER, -- The taps that like trips had, over its longest spell of trips with none.
    clock_error_s INTEGER, -- How far its farebox's clock was ahead; null with too few taps to tell.
    clock_drift_s INTEGER -- How much that grew from its first tap to its last.
)
