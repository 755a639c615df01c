-- Each table and view of the warehouse, with its comment and those of its columns.
WITH relations AS (
    SELECT table_name, comment FROM duckdb_tables() WHERE NOT internal
    UNION ALL
    SELECT view_name, comment FROM duckdb_views() WHERE NOT internal
)

SELECT table_name, relations.comment, list([column_name, data_type, columns.comment] ORDER BY column_index)
FROM relations JOIN duckdb_columns() AS columns USING (table_name)
WHERE NOT columns.internal
GROUP BY ALL
ORDER BY table_name
