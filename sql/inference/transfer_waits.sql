-- The waits at habitual transfers, for each route that has enough of them. One that a card makes day
-- after day is a true change of bus, and not a quick errand.
WITH transfers AS (FROM read_parquet($transfers)),

habits AS (
    SELECT card_key, from_route_id, stop_id, route_id FROM transfers GROUP BY ALL HAVING count(*) >= $least_times
),

waits AS (
    SELECT route_id, wait_s, count(*) AS transfers
    FROM transfers SEMI JOIN habits USING (card_key, from_route_id, stop_id, route_id)
    GROUP BY ALL
)

FROM waits
QUALIFY sum(transfers) OVER (PARTITION BY route_id) >= $least_transfers
ORDER BY ALL
