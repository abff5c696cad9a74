"""One folder for each method. None imports another."""
