"""Code that the emulators of one instrument family share."""
