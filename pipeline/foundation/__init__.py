"""What every other package uses: arrays, clock times, errors, safe files, DuckDB, and the reader of users' tables."""
