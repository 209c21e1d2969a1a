"""`labctl.check`: asks every instrument whether it is ready, and changes nothing."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from labctl.analysis.errors import LabctlError
from labctl.bench.wiring import Bench
from labctl.devices import abilities
from labctl.devices.protocols import Device
from labctl.devices.roles.instrument import Instrument
from labctl.devices.roles.synthesizer import Synthesizer
from labctl.plans.core.experiment import setting_checks


@dataclass
class Readiness:
    """What `check` found for one instrument: its identity, its problems and its warnings."""

    role: str
    identity: str = ""
    problems: list[str] = field(default_factory=list)  # each of these stops a sweep
    warnings: list[str] = field(default_factory=list)


def check(bench: Bench) -> list[Readiness]:
    """Ask every instrument whether it is ready to measure. No setting is changed, and nothing moves.

    Parameters
    ----------
    bench : Bench
        An open bench, from `labctl.open_bench`.

    Returns
    -------
    list of Readiness
        One report for each instrument, with its `role`, `identity`, `problems` and `warnings`. A problem
        stops a sweep; a warning does not.

    Examples
    --------
    >>> with labctl.open_bench("paper", sim=True) as bench:
    ...     reports = labctl.check(bench)
    >>> [report.role for report in reports if report.problems]
    []
    """
    bench.interlock.check_open()
    reports = {role: Readiness(role) for role in bench.devices()}
    answering = {role for role, device in bench.devices().items() if _examine(reports[role], device)}
    checks = setting_checks(bench)
    if bench.signal_rail:
        angle = math.degrees(bench.receiver.signal.angle)
        checks.append(("signal_rail", functools.partial(bench.signal_rail.check_value, angle)))
    for role, step in checks:
        if role in answering:
            _note(reports[role], step)
    if not (reports["lo"].problems or reports["signal"].problems):
        _note(reports["signal"], lambda: _check_references(bench, reports["signal"]))
    for role, device in bench.monitored().items():
        reports[role].warnings += [incident.removeprefix(f"{role}: ") for incident in device.incidents]
        device.incidents.clear()
    return list(reports.values())


def _examine(report: Readiness, device: Device) -> bool:
    """Add the device's identity and problems to `report`. Returns whether it answered."""

    def ask() -> None:
        if isinstance(device, Instrument):
            device.connect()
        report.identity = abilities.identity(device)
        health = abilities.monitored(device)
        for problem in health.problems() if health else ():
            (report.problems if problem.fatal else report.warnings).append(problem.text)
        if isinstance(device, Synthesizer) and device.output.get():
            report.warnings.append(f"RF is on, at {device.power.get():g} dBm. `labctl off` turns it off.")

    return _note(report, ask)


def _check_references(bench: Bench, report: Readiness) -> None:
    lo, signal = bench.lo, bench.signal
    if not (isinstance(lo, Synthesizer) and isinstance(signal, Synthesizer)) or lo.address == signal.address:
        return
    if lo.reference.get() == signal.reference.get() == "internal":
        report.warnings.append(
            f"both generators use their own reference, and 1 ppm between them moves the beat by "
            f"{bench.receiver.frequency / 1e9:.1f} kHz. Feed the LO's 10 MHz to the signal generator."
        )


def _note(report: Readiness, step: Callable[[], object]) -> bool:
    try:
        step()
    except (LabctlError, ValueError) as error:  # the latter is ophyd's for a limit
        report.problems.append(str(error).removeprefix(f"{report.role}: "))
        return False
    return True
