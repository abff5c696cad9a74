"""Private: resampling, bands, intervals and tests. Knows no model."""
