"""Measure atomic beamforming with a Rydberg receiver. docs/python.md describes the names here."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.analysis.errors import InputError, InstrumentError, LabctlError, StorageError
    from labctl.analysis.pattern import Pattern
    from labctl.analysis.readers.beat_note import beat
    from labctl.bench import open_bench
    from labctl.checking import check
    from labctl.findings import plot
    from labctl.fitting import fit
    from labctl.prediction import design, predict
    from labctl.reporting import report
    from labctl.resuming import resume
    from labctl.runs.catalog import list_runs, load_run
    from labctl.runs.exports import export
    from labctl.runs.writer import RunWriter
    from labctl.services.tiled import publish
    from labctl.sweeps import sweep
    from labctl.tuning import tune

# Python that is started in a clone finds this folder first, and there the subpackages stand beside it.
if not Path(__file__).with_name("analysis").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

# Each name is imported when it is first used, so that a fit does not wait for ophyd and bluesky.
_HOMES = {
    "InputError": "analysis.errors",
    "InstrumentError": "analysis.errors",
    "LabctlError": "analysis.errors",
    "Pattern": "analysis.pattern",
    "RunWriter": "runs.writer",
    "StorageError": "analysis.errors",
    "beat": "analysis.readers.beat_note",
    "check": "checking",
    "design": "prediction",
    "export": "runs.exports",
    "fit": "fitting",
    "list_runs": "runs.catalog",
    "load_run": "runs.catalog",
    "open_bench": "bench",
    "plot": "findings",
    "predict": "prediction",
    "publish": "services.tiled",
    "report": "reporting",
    "resume": "resuming",
    "sweep": "sweeps",
    "tune": "tuning",
}
__all__ = [
    "InputError",
    "InstrumentError",
    "LabctlError",
    "Pattern",
    "RunWriter",
    "StorageError",
    "beat",
    "check",
    "design",
    "export",
    "fit",
    "list_runs",
    "load_run",
    "open_bench",
    "plot",
    "predict",
    "publish",
    "report",
    "resume",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
