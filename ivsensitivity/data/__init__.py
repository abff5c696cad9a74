"""Private: formulas, columns, cells and first steps. Turns rows into a table."""
