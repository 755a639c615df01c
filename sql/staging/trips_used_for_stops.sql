-- The trips on which a tap may give its stop only by a sequence.
SELECT DISTINCT source_file, trip_id AS text FROM staged WHERE coalesce(stop_sequence, trip_stop_sequence) IS NOT NULL
