"""The audit and the comparison table, which use several methods."""
