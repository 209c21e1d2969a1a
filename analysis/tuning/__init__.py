"""From the readings of the tune-up experiments to their results. Plans use the same code to steer."""
