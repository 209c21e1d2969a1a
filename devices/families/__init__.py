"""Code that the drivers of one instrument family share."""
