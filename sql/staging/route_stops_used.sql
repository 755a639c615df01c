-- Where the riders of each route board, as the files name both.
SELECT source_file, route_id AS text, board_stop_id AS stop, count(*) AS taps
FROM staged WHERE route_id IS NOT NULL AND board_stop_id IS NOT NULL GROUP BY ALL
