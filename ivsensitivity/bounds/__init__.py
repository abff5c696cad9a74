"""Private: the mathematics. Pure array functions of a table."""
