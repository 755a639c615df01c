"""What the command line, the Python functions and the DAGs do. `stages` are the steps, and the rest are whole jobs."""
