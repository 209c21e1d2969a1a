"""From a bench file to devices in their roles: wiring, claims, readiness and simulation."""

from labctl.bench.wiring import Bench, open_bench

__all__ = ["Bench", "open_bench"]
