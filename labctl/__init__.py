"""Measure atomic beamforming with a Rydberg receiver."""
