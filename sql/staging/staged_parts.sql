INSERT INTO staged BY NAME SELECT * FROM read_parquet($parts, hive_partitioning = false)
