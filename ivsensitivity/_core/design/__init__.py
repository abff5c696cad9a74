"""From a `Sample` to a `Table` and its weights: cells, first steps and bins."""
