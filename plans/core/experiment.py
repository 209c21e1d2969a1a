"""The steps that every experiment shares: check the limits, open a guarded run, and set the generators."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from labctl.analysis.errors import InputError, InstrumentError
from labctl.analysis.start_record import StartRecord
from labctl.devices import abilities
from labctl.plans.core.approach import Approach
from labctl.plans.core.bench_roles import Roles
from labctl.plans.core.guard import Guard
from labctl.plans.core.recorder import Recorder
from labctl.plans.core.run_start import check_metadata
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
    check_metadata(md)
    guard = Guard(bench, own_plan=True)
    recorder, signal_horn = Recorder(bench, guard.health), bench.signal_rail and Approach(bench.signal_rail)
    if signal_angle is None:
        signal_angle = math.degrees(bench.receiver.signal.angle)
    yield from _check_limits(bench, [*paths, (signal_horn, [signal_angle])] if signal_horn else paths)
    results: list[T] = []

    def measure() -> Plan[None]:
        yield from bps.checkpoint()
        guard.health.settings.note_overrides()
        for generator in bench.generators().values():
            yield from put(generator.output, False)
        for setting, value in bench.operating_point().values():
            yield from put(setting, value)
        if signal_horn:
            yield from signal_horn.go(signal_angle)
        results.append((yield from body(recorder)))
        yield from recorder.record_settings()
        yield from recorder.record_incidents()

    def run() -> Plan[None]:
        _require_ready(bench)
        start = StartRecord(fields=recorder.fields, clock=bench.clock.now()).into(md)
        yield from bpp.run_wrapper(with_plain_errors(measure()), md=start)

    yield from guard.run(bpp.stage_wrapper(run(), bench.devices().values()))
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
    for _, check in setting_checks(bench):
        with noted():
            check()
    if refusals:
        raise InputError("\n".join(dict.fromkeys(refusals)))


def setting_checks(bench: Roles) -> list[tuple[str, Callable[[], None]]]:
    """With its role, a check for each of the bench file's settings. It raises if the device cannot do it."""
    checks: list[tuple[str, Callable[[], None]]] = [
        (name.partition(".")[0], functools.partial(setting.check_value, value))
        for name, (setting, value) in bench.operating_point().items()
    ]
    if finder := abilities.beat_finder(bench.digitizer):
        checks.append(("digitizer", functools.partial(finder.check_beat, bench.receiver.beat_frequency)))
    return checks


def _require_ready(bench: Roles) -> None:
    """Warnings become incidents of the run."""
    devices = bench.monitored()
    found = [(role, problem) for role, device in devices.items() for problem in device.problems()]
    if fatal := [f"{role}: {problem.text}" for role, problem in found if problem.fatal]:
        raise InstrumentError("\n".join(fatal))
    for role, problem in found:
        devices[role].incidents.append(f"{role}: {problem.text}")


def switch_on(bench: Roles) -> Plan[None]:
    for switch in bench.switches().values():
        yield from put(switch, True)


def find_beat(recorder: Recorder, horn: Approach, angles: Sequence[float]) -> Plan[None]:
    """Try the angles in turn until the beat shows. The digitizer then holds its frequency."""
    bench, nominal = recorder.bench, recorder.bench.receiver.beat_frequency
    if (digitizer := abilities.beat_finder(bench.digitizer)) is None:
        return
    for angle in angles:
        yield from bps.checkpoint()
        yield from horn.go(angle)
        yield from perform(lambda: digitizer.find_beat(nominal), measures=True)
        if (yield from recorder.wait_until_healthy()):  # else a lost lock would pass for a null
            yield from perform(lambda: digitizer.find_beat(nominal), measures=True)
        if all((yield from read_values(digitizer.beat_found)).values()):
            return
    yield from recorder.record_incidents(
        f"digitizer: no beat was found at any angle, so all points are measured at {nominal:g} Hz "
        "and may be only noise. Check the signal horn, the 10 MHz reference and the detector."
    )


def measure_noise_floor(recorder: Recorder) -> Plan[None]:
    yield from bps.checkpoint()
    yield from put(recorder.bench.signal.output, False)
    for point in range(NOISE_FLOOR_POINTS):
        yield from recorder.take(point, "noise_floor")
    yield from put(recorder.bench.signal.output, True)
