"""Private: claims, identified sets, frontiers and breakdown search. Knows no model."""
