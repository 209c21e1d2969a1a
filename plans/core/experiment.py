"""The frame around every experiment: checks, the guard, the run, and the settings before and after."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from labctl.analysis.errors import InputError, InstrumentError
from labctl.devices.roles.digitizer import Digitizer
from labctl.plans.core.approach import Approach
from labctl.plans.core.guard import guarded
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.roles import Roles
from labctl.plans.core.stubs import Plan, perform, put, read_values, with_plain_errors

T = TypeVar("T")
NOISE_FLOOR_POINTS = 3


def experiment(
    bench: Roles,
    body: Callable[[Recorder], Plan[T]],
    md: Mapping[str, Any],
    *,
    paths: Iterable[tuple[Approach, Sequence[float]]] = (),
    signal_angle: float | None = None,
) -> Plan[T]:
    """Run `body` with the generators set and still off. Check your own input before you call this.

    `paths` are the angles that `body` will move horns through. A signal horn that has a rail goes to
    `signal_angle`, or else to that of the bench file.
    """
    recorder, signal_horn = Recorder(bench), Approach(bench.signal_rail)
    if signal_angle is None:
        signal_angle = math.degrees(bench.receiver.signal.angle)
    if bench.signal_rail is not None:
        paths = [*paths, (signal_horn, [signal_angle])]
    yield from _check_limits(bench, paths)
    results: list[T] = []

    def measure() -> Plan[None]:
        if isinstance(bench.digitizer, Digitizer):
            bench.digitizer.watch = recorder.health.watch
        yield from bps.checkpoint()
        for generator in (bench.lo, bench.signal):
            yield from put(generator.output, False)
        for signal, value in _operating_point(bench):
            yield from put(signal, value)
        if bench.signal_rail is not None:
            yield from signal_horn.go(signal_angle)
        results.append((yield from body(recorder)))
        yield from recorder.record_settings()
        yield from recorder.record_incidents()

    def run() -> Plan[None]:
        _require_ready(bench)
        start = {"fields": recorder.fields, "clock": bench.clock.now(), **md}
        yield from bpp.run_wrapper(with_plain_errors(measure()), md=start)

    yield from guarded(bench, bpp.stage_wrapper(run(), bench.devices().values()))
    return results[0]


def _check_limits(bench: Roles, paths: Iterable[tuple[Approach, Sequence[float]]]) -> Plan[None]:
    """Name every limit that would be broken, not just the first."""
    refusals: list[str] = []

    @contextlib.contextmanager
    def noted() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            refusals.append(str(error))

    for horn, angles in paths:
        with noted():
            yield from horn.check_path(angles)
    for signal, value in _operating_point(bench):
        with noted():
            signal.check_value(value)
    if hasattr(bench.digitizer, "check_beat"):
        with noted():
            bench.digitizer.check_beat(bench.receiver.beat_frequency)
    if refusals:
        raise InputError("\n".join(dict.fromkeys(refusals)))


def _require_ready(bench: Roles) -> None:
    """Warnings become incidents of the run."""
    found = [(device, p) for device in bench.devices().values() for p in getattr(device, "problems", list)()]
    if fatal := [f"{device.name}: {problem.text}" for device, problem in found if problem.fatal]:
        raise InstrumentError("\n".join(fatal))
    for device, problem in found:
        device.incidents.append(f"{device.name}: {problem.text}")


def switch_on(bench: Roles) -> Plan[None]:
    for device in (bench.shutter, bench.lo, bench.signal):
        if device is not None:
            yield from put(device.output, True)


def find_beat(recorder: Recorder, horn: Approach, angles: Sequence[float]) -> Plan[None]:
    """Try the angles in turn until the beat shows. The digitizer then holds its frequency."""
    digitizer, nominal = recorder.bench.digitizer, recorder.bench.receiver.beat_frequency
    if not hasattr(digitizer, "find_beat"):
        return
    for angle in angles:
        yield from bps.checkpoint()
        yield from horn.go(angle)
        yield from perform(lambda: digitizer.find_beat(nominal))
        if (yield from recorder.mend()):  # else a lost lock would pass for a null
            yield from perform(lambda: digitizer.find_beat(nominal))
        if all((yield from read_values(digitizer.beat_found)).values()):
            return
    yield from recorder.record_incidents(
        f"{digitizer.name}: no beat was found at any angle, so all points are measured at {nominal:g} Hz "
        "and may be only noise. Check the signal horn, the 10 MHz reference and the detector."
    )


def measure_noise_floor(recorder: Recorder) -> Plan[None]:
    yield from bps.checkpoint()
    yield from put(recorder.bench.signal.output, False)
    for point in range(NOISE_FLOOR_POINTS):
        yield from recorder.take(point, "noise_floor")
    yield from put(recorder.bench.signal.output, True)


def _operating_point(bench: Roles) -> list[tuple[Any, float]]:
    receiver = bench.receiver
    return [
        (bench.lo.frequency, receiver.frequency),
        (bench.signal.frequency, receiver.frequency + receiver.beat_frequency),
        (bench.lo.power, bench.levels["lo"]),
        (bench.signal.power, bench.levels["signal"]),
    ]
