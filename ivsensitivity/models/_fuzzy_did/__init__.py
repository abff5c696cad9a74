"""FuzzyDiD: its model, its results and their parts."""
