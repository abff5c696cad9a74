"""IVRobustBounds."""
