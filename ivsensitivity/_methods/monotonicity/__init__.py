"""IVMonotonicity."""
