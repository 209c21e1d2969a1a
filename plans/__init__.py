"""Bluesky plans, written against roles. Each takes the bench first and runs in any RunEngine."""

from labctl.plans.core.guard import guarded
from labctl.plans.sweeps.adaptive import adaptive_sweep
from labctl.plans.sweeps.fly import fly_sweep
from labctl.plans.sweeps.step import angle_map, angle_sweep
from labctl.plans.tuneup.level_scans import lo_optimisation, sensitivity
from labctl.plans.tuneup.path_gain import signal_path
from labctl.plans.tuneup.spectroscopy import autler_townes, eit_spectrum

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
