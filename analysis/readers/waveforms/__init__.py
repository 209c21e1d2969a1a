"""Reads the binary files of oscilloscopes, and arrays of samples. A module knows one maker or format."""
