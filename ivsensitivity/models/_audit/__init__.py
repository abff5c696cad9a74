"""The audit, which runs several models on one reading of the data."""
