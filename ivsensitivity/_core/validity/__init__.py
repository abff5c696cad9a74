"""Tests of an instrument."""
