"""Allows for stray paths, gain wander and angle jitter, at levels that the readings themselves show."""
