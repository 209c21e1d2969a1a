"""Loopback servers for the emulators, and the SCPI grammar."""
