"""Private: tables, escaping and plots. No mathematics."""
