"""One module for each instrument family."""
