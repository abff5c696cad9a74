"""The base classes of every model, fit and results object."""
