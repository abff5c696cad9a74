"""IVRobustBounds: its model, its results and their parts."""
