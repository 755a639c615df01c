"""`warehouse.duckdb`, which analysts query."""
