"""Findings, their wording, tables, escaping and plots."""
