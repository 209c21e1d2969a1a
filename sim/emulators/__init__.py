"""One module for each instrument family. None shares code with a driver."""
