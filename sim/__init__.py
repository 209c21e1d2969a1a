"""A simulated bench, and emulators that answer in each instrument's wire protocol."""
