"""First contact with a bench: ask every instrument, change nothing, and report all problems at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from labctl.analysis.errors import LabctlError
from labctl.bench.wiring import Bench
from labctl.devices.roles.synthesizer import Synthesizer


@dataclass
class Finding:
    role: str
    identity: str = ""
    problems: list[str] = field(default_factory=list)  # each of these stops a sweep
    warnings: list[str] = field(default_factory=list)


def check(bench: Bench) -> list[Finding]:
    """One finding for each role."""
    findings = {role: _examine(bench, role, device) for role, device in bench.devices().items()}
    if not (findings["lo"].problems or findings["signal"].problems):
        _note(findings["signal"], lambda: _check_references(bench, findings["signal"]))
    return list(findings.values())


def _examine(bench: Bench, role: str, device: Any) -> Finding:
    finding = Finding(role, identity=type(device).__name__)
    if not hasattr(device, "problems"):
        return finding
    finding.identity = ""
    if not _note(finding, device.connect):
        return finding
    finding.identity = device.identity.get()

    def ask() -> None:
        for problem in device.problems():
            (finding.problems if problem.fatal else finding.warnings).append(problem.text)
        if isinstance(device, Synthesizer) and device.output.get():
            finding.warnings.append(f"RF is on, at {device.power.get():g} dBm. `labctl off` turns it off.")

    if _note(finding, ask):
        for step in _settings_to_try(bench, role, device):
            _note(finding, step)
    finding.warnings += [incident.removeprefix(f"{role}: ") for incident in device.incidents]
    device.incidents.clear()
    return finding


def _settings_to_try(bench: Bench, role: str, device: Any) -> list[Callable[[], object]]:
    receiver = bench.receiver
    if role in ("lo", "signal"):
        frequency = receiver.frequency + receiver.beat_frequency * (role == "signal")
        return [
            lambda: device.frequency.check_value(frequency),
            lambda: device.power.check_value(bench.levels[role]),
        ]
    if role == "digitizer":
        return [lambda: device.check_beat(receiver.beat_frequency)]
    if role == "signal_rail":
        return [lambda: device.check_value(math.degrees(receiver.signal.angle))]
    return []


def _check_references(bench: Bench, finding: Finding) -> None:
    lo, signal = bench.lo, bench.signal
    separate = (
        isinstance(lo, Synthesizer) and isinstance(signal, Synthesizer) and lo.address != signal.address
    )
    if separate and lo.reference.get() == signal.reference.get() == "internal":
        finding.warnings.append(
            f"both generators use their own reference, and 1 ppm between them moves the beat by "
            f"{bench.receiver.frequency / 1e9:.1f} kHz. Feed the LO's 10 MHz to the signal generator."
        )


def _note(finding: Finding, step: Callable[[], object]) -> bool:
    try:
        step()
    except LabctlError as error:
        finding.problems.append(str(error).removeprefix(f"{finding.role}: "))
        return False
    return True
