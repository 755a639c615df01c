"""What Airflow needs to run a workspace. The DAGs themselves are in `dags/`.

Airflow forks its tasks, and DuckDB and Polars do not survive a fork. So the modules that a DAG file
imports (`tasks`, `alerts`, `watcher`) import the rest of the product only inside their functions.
"""
