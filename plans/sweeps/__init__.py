"""Step, fly and adaptive sweeps of the LO's angle."""
