"""What all plans share: the guard, health checks, recording points and moving a horn."""
