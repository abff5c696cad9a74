"""From a user's formula and frame to a `Sample`."""
