"""FuzzyDiD."""
