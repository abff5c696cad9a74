"""Claims, sets, breakdown points and frontiers."""
