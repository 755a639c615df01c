"""What Mo's and Brahmanage's solvers share: the candidate departures, and plans by quota or by fleet."""
