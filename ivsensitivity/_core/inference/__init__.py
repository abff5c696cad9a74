"""Resampling, clusters, bands and intervals."""
