"""Shared by the tune-up plans: checks of the bench, level ranges, and points stored with their RF levels."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.utils import Msg

from labctl.analysis.errors import InputError, LabctlError
from labctl.analysis.start_record import StartRecord
from labctl.analysis.tuning.tune_readings import SETTINGS, NoResult, Readings, as_readings
from labctl.devices import abilities
from labctl.devices.adapters import detector_fields
from labctl.devices.protocols import Averaging
from labctl.devices.roles.signals import Value
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.experiment import experiment
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.stubs import Plan, put, read_values

REST_POINTS = 5


class Station:
    """Sets the generators, and stores what they are set to with each point."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.bench = recorder, recorder.bench
        self.settings = {
            name: Value(name=name, value=value, units=units) for name, (value, units) in SETTINGS.items()
        }
        self.readings = as_readings([], recorder.fields)
        self._levels: dict[str, float | None] = {"lo": None, "signal": None}
        self._scans = 0

    @property
    def averages(self) -> int:
        return int(require_noise(self.bench).averages.get())

    def begin(self, stage: str, scan: int | None = None) -> int:
        """Label the points that follow with `stage`. Returns the `scan` number that continues them."""
        self._scans += 1
        self.settings["stage"].put(stage)
        self.settings["scan"].put(scan or self._scans)
        return scan or self._scans

    def drive(self, role: str, level: float | None) -> Plan[None]:
        """Set a generator to a level in dBm, or with None switch it off."""
        generator, before = self.bench.generators()[role], self._levels[role]
        if level == before:
            return
        yield Msg("checkpoint")
        actual = math.nan
        if level is not None:
            yield from put(generator.power, level)
            actual = float((yield from read_values(generator.power)).get(generator.power.name, level))
        if None in (level, before):
            yield from put(generator.output, level is not None)
        self._levels[role] = level
        self.settings[f"{role}_level_dbm"].put(actual)

    def take(self) -> Plan[Readings]:
        """One point, as a table of one row. Where a plan is only being listed, it reads NaN."""
        settings = list(self.settings.values())
        values = yield from self.recorder.take(len(self.readings), also=settings)
        row = as_readings(
            [{setting.name: setting.get() for setting in settings} | values], self.recorder.fields
        )
        self.readings = np.concatenate([self.readings, row])
        return row

    def rest(self) -> Plan[None]:
        """Repeat one point with RF off, for the DC level and its noise."""
        self.begin("rest")
        for _ in range(REST_POINTS):
            if (yield from self.take())["clipped"].any():
                raise NoResult("clipped")

    def block_coupling(self) -> Plan[None]:
        """Repeat that point with the shutter closed, if there is one. No laser is switched off for it."""
        if (shutter := self.bench.shutter) is None:
            return
        self.begin("blocked")
        yield from put(shutter.output, False)
        for _ in range(REST_POINTS):
            yield from self.take()
        yield from put(shutter.output, True)


def tuning_experiment(
    bench: Roles,
    body: Callable[[Station, Approach], Plan[None]],
    angles: Sequence[float],
    md: Mapping[str, Any],
    axes: tuple[str, str],
) -> Plan[None]:
    """Run `body`, which may move the LO's horn between `angles`. `axes` are a setting and a column to plot.

    Where it finds nothing to go on with it raises `NoResult`. The run then ends, and its analysis says why.
    """
    horn = Approach(bench.rail)

    def measure(recorder: Recorder) -> Plan[None]:
        station = Station(recorder)
        yield from recorder.record_settings()
        if bench.shutter is not None:
            yield from put(bench.shutter.output, True)
        with contextlib.suppress(NoResult):
            yield from body(station, horn)
        # Whoever switches RF on next should not meet the highest level of a ladder.
        for role in ("signal", "lo"):
            yield from station.drive(role, None)
            yield from put(bench.generators()[role].power, bench.levels[role])

    hints = {"dimensions": [[[axes[0]], "primary"]], "fields": [axes[1]]}
    about = StartRecord(detectors=[bench.digitizer.name], hints=hints).into(md)
    try:
        yield from experiment(bench, measure, about, paths=[(horn, angles)])
    except Exception:
        for role, level in bench.levels.items():
            power = bench.generators()[role].power
            if role not in bench.interlock.unsafe and power.last_written not in (None, level):
                with contextlib.suppress(LabctlError):
                    power.put(level)
        raise


def require_dc(bench: Roles) -> None:
    if not abilities.reads_dc(bench.digitizer):
        raise NoResult(
            "This needs the detector's DC level, which the digitizer does not read. "
            "A spectrum analyser never does, nor does an input behind a DC block. "
            "Use a scope without one, or a lock-in with the detector also on an auxiliary input."
        )


def require_noise(bench: Roles) -> Averaging:
    averaging = abilities.averaging(bench.digitizer)
    if averaging is None or "sigma" not in detector_fields(bench.digitizer):
        raise NoResult(
            "This needs the beat's noise. Use a digitizer that gives `sigma`, `window` and `averages`."
        )
    return averaging


def level_range(bench: Roles, role: str, lowest: float | None, highest: float | None) -> tuple[float, float]:
    """The levels in dBm that a generator can give and may give, narrowed to those asked for."""
    generator = bench.generators()[role]
    for level in (lowest, highest):
        if level is not None:
            generator.power.check_value(level)
    bench.connect()
    low, high = generator.power_range
    limit = min(high, generator.max_power)
    low = math.ceil(100 * max(low, -200)) / 100 if lowest is None else lowest
    high = math.floor(100 * limit + 1e-6) / 100 if highest is None else highest
    if not low < high:
        raise InputError(f"{role}: no levels lie between {low:g} and {high:g} dBm. Give a wider range.")
    return low, high


def levels_between(first: float, last: float, step: float) -> list[float]:
    """Evenly spaced, with both ends, and at most `step` dB apart."""
    count = math.ceil(abs(last - first) / step - 1e-9) + 1
    inner = [round(float(level), 2) for level in np.linspace(first, last, count)[1:-1]]
    return list(dict.fromkeys([first, *inner, last]))


def reachable(bench: Roles, angle: float) -> float:
    """The nearest angle within the rail's travel that leaves room for the run-up."""
    low, high = bench.rail.limits
    return min(max(angle, low + bench.rail.approach), high)


def horn_angle(bench: Roles, angle: float | None) -> float:
    """The angle asked for, or else that at which the bench file expects the beam."""
    if angle is None:
        return reachable(bench, math.degrees(bench.receiver.signal.angle))
    if not math.isfinite(angle):
        raise InputError(f"angle: {angle} is no angle. Give one in degrees.")
    return angle
