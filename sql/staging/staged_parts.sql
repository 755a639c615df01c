-- A part has only the columns that its file gave.
INSERT INTO staged BY NAME SELECT * FROM read_parquet($parts, hive_partitioning = false, union_by_name = true)
