-- What each vehicle that reports its positions was doing, from its first position of the day to its last.
CREATE TABLE vehicle_spans (
    service_date DATE, -- The service day, which begins at the day_start setting.
    vehicle_id VARCHAR, -- The bus.
    activity VARCHAR, -- trip; layover; deadhead, which is any driving outside a trip; parked, for over an hour; or silent.
    trip_id VARCHAR, -- The trip, if it was on one.
    start_s INTEGER, -- When the span begins, in seconds of the service day.
    end_s INTEGER -- When it ends.
)
