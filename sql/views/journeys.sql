-- Journeys from first boarding to last alighting. A change of bus keeps a journey going, and an errand ends it.
CREATE VIEW journeys AS
SELECT
    service_date, -- The service day.
    journey_id, -- As in legs.
    any_value(card_key) AS card_key, -- The rider's card.
    count(*)::INTEGER AS legs, -- How many buses they took.
    list(route_id ORDER BY leg_number) AS route_ids, -- The route of each.
    arg_min_null(board_stop_id, leg_number) AS origin, -- Where they first boarded.
    arg_max_null(alight_stop_id, leg_number) AS destination, -- Where they last alighted.
    min(board_s) AS start_s, -- When they first boarded, in seconds of the service day.
    max(alight_s) AS end_s, -- When they last alighted.
    arg_max_null(alight_method, leg_number) AS destination_method -- How the destination was found, as in legs.
FROM legs
GROUP BY service_date, journey_id
