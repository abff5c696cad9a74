"""Sensitivity analysis for instrumental-variables estimates."""
