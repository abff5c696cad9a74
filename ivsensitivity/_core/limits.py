"""Sizes past which a call is refused rather than left to exhaust memory."""

MAX_GRID = 2_000
MAX_REPS = 100_000
MAX_CELLS = 20_000
# Sensitivity values in one call, after broadcasting.
MAX_POINTS = 1_000_000
# Numbers kept from one resampling run: draws times statistics.
MAX_KEPT = 50_000_000
# Numbers in a first step's design matrix, and its columns.
MAX_DESIGN = 200_000_000
MAX_COLUMNS = 1_000
# Levels of one factor, whose dummies are held as a sparse matrix.
MAX_LEVELS = 100_000
