"""Bluesky plans, written against roles. Each takes the bench first and runs in any RunEngine."""

from labctl.plans.guard import guarded
from labctl.plans.sweep import angle_map, angle_sweep

__all__ = ["angle_map", "angle_sweep", "guarded"]
