"""Bluesky plans, written against roles. Each takes the bench first and runs in any RunEngine."""

from labctl.plans.adaptive import adaptive_sweep
from labctl.plans.beat_levels import lo_optimisation, sensitivity
from labctl.plans.fly import fly_sweep
from labctl.plans.guard import guarded
from labctl.plans.spectroscopy import autler_townes, eit_spectrum
from labctl.plans.substitution import signal_path
from labctl.plans.sweep import angle_map, angle_sweep

__all__ = [
    "adaptive_sweep",
    "angle_map",
    "angle_sweep",
    "autler_townes",
    "eit_spectrum",
    "fly_sweep",
    "guarded",
    "lo_optimisation",
    "sensitivity",
    "signal_path",
]
