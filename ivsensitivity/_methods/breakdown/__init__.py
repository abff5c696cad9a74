"""IVBreakdown."""
