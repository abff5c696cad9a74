"""TreatmentBreakdown."""
