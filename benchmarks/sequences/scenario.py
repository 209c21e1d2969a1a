"""The simulated bench, what may be done to it, and what it gives when nothing disturbs it."""

import functools
import math
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from bluesky.run_engine import RunEngine, get_bluesky_event_loop
from bluesky.utils import DuringTask
from foreign_devices import BEAT

import labctl
from labctl.plans import adaptive_sweep, angle_sweep, fly_sweep

HANG_SECONDS = 120
GENERATORS = ("lo", "signal")
MAX_ANGLE, KEEP_OUT = 20, (-19, -16)
ARCS = {"up": (-4, 6), "down": (5, -3), "past the limit": (0, 30), "through the arc": (-25, 0)}
OVERRIDES = {
    "sim.signal.angle": "2 deg",
    "instruments.rail.max_angle": f"{MAX_ANGLE} deg",
    "instruments.rail.keep_out": [[f"{edge} deg" for edge in KEEP_OUT]],
    "instruments.rail.speed": "40 deg/s",
    "instruments.digitizer.window": "0.25 ms",
    "instruments.digitizer.timeout": "0.5 s",  # its emulator computes, on a machine that may be busy
} | {f"instruments.{role}.timeout": "0.15 s" for role in (*GENERATORS, "rail", "probe", "coupling")}
PLANS = {"step": angle_sweep, "fly": fly_sweep, "adaptive": adaptive_sweep}
STOCK_LEVELS = (-26, -20)  # dBm
# What a user sets in place of the bench file's value, and the words by which a warning would name it.
CHANGES = {
    "lo.power": (lambda: model().levels["lo"] - 1, "power|level|dBm"),
    "signal.power": (lambda: model().levels["signal"] - 7, "power|level|dBm"),
    "lo.frequency": (lambda: model().truth.frequency - 30e3, "frequency|Hz"),
    "signal.frequency": (lambda: model().truth.frequency + BEAT + 50e3, "frequency|Hz"),
    "digitizer.window": (lambda: 1.5e-3, "window"),
    "digitizer.averages": (lambda: 4, "averages"),
}
PASSING_FAULTS = [
    *(f"{role}:{kind}" for role in (*GENERATORS, "rail", "digitizer") for kind in ("garbage", "drop")),
    *("lo:timeout", "signal:late", "rail:late", "probe:timeout", "lo:error", "signal:error"),
    *(f"digitizer:{kind}" for kind in ("error", "short", "empty", "stale", "clip")),
    *("probe:unlock", "coupling:unlock") * 5,
]
LASTING_FAULTS = [
    *("lo:dead", "signal:dead", "probe:dead", "lo:reset", "signal:reset", "lo:unlock", "signal:unlevel"),
    *("rail:stall", "rail:unhomed", "probe:interlock", "coupling:interlock", "digitizer:reset", "disk:full"),
]
HOSTILE_MD = {
    "simulated": False,
    "mode": "TM01",
    "fields": {"lo": "35 mV/m"},
    "bench": "table 2",
    "bench_origin": "bought in 2019",
    "instruments": ["a horn"],
    "angles": "all",
    "plan_args": {"points": 1},
    "clock": "rubidium",
    "cell.batch": 7,
    "V/m": 0.03,
}


@functools.cache
def model():
    """A simulated bench that nothing disturbs. The event loop that all engines share starts here too."""
    RunEngine(loop=get_bluesky_event_loop(), context_managers=[], during_task=DuringTask())
    patient = {key: value for key, value in OVERRIDES.items() if not key.endswith("timeout")}
    with tempfile.TemporaryDirectory() as data, labctl.open_bench("paper", patient, sim=True) as bench:
        labctl.sweep(bench, -1, 1, 2, data=data)
        simulated = bench.rack.bench
    for role, offset in zip(GENERATORS, (0, BEAT), strict=True):
        generator = simulated.generators[role]
        generator.on, generator.power = True, simulated.levels[role]
        generator.frequency = simulated.truth.frequency + offset
    return simulated


@functools.lru_cache(maxsize=1000)
def expected(angle, signal_level=None):
    """The beat in volts on a healthy bench, and its sigma after one second."""
    simulated = model()
    simulated.generators["signal"].power = signal_level or simulated.levels["signal"]
    simulated.stages["rail"].move_to(angle)
    simulated.clock.sleep(100)
    harmonics, density = simulated.detector(simulated.clock.now())
    return abs(harmonics[1]), math.sqrt(2 * density)


@dataclass
class Attempt:
    """One run, as its user and the simulated bench saw it."""

    kind: str  # a mode of ours, or the stock plan "scan", "motor scan", "level scan" or "count"
    arc: str
    points: int
    md: str  # a key of HOSTILE_MD, or empty
    md_as_keyword: bool  # RE(plan, key=value)
    data: Path
    integration: tuple | None  # the digitizer's window and averages at the start
    ending: str = "running"
    events: dict = field(default_factory=dict)  # by run and seq_num: uid, and what ailed the bench
    changes: list = field(default_factory=list)  # the setting, and the count of points when it was changed
    overruled: list = field(default_factory=list)  # settings of the user that the bench file outranks
    told: list = field(default_factory=list)
    journal_replaced: bool = False
    held: object = None  # a Run that was loaded early

    @property
    def ours(self):
        return self.kind in PLANS

    @property
    def forbidden(self):
        return self.arc not in ("up", "down") and self.kind not in ("level scan", "count")

    def run(self):
        return next(iter(labctl.list_runs(self.data)), None) if self.data.is_dir() else None
