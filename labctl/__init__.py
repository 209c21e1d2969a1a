"""Measure atomic beamforming with a Rydberg receiver. docs/python.md describes the names here."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labctl.acquisition.resuming import resume
    from labctl.acquisition.sweeping import sweep
    from labctl.acquisition.tuning import tune
    from labctl.analysis.errors import InputError, InstrumentError, LabctlError, StorageError
    from labctl.analysis.pattern import Pattern
    from labctl.analysis.readers.beat_note import beat
    from labctl.bench import open_bench
    from labctl.bench.readiness import check
    from labctl.results.atoms_fit import atoms
    from labctl.results.bench_theory import design, predict
    from labctl.results.report_page import report
    from labctl.results.source_fit import fit
    from labctl.results.sweep_summary import plot
    from labctl.runs.catalog import list_runs, load_run
    from labctl.runs.exports import export
    from labctl.runs.storage.writer import RunWriter
    from labctl.services.tiled import publish

__version__ = "0.1.0"  # pyproject.toml reads it from here

# Python that is started in a clone finds this folder first, and there the subpackages stand beside it.
if not Path(__file__).with_name("analysis").is_dir():
    __path__.append(str(Path(__file__).parents[1]))

# Each name is imported when it is first used, so that a fit does not wait for ophyd and bluesky.
_HOMES = {
    "InputError": "analysis.errors",
    "InstrumentError": "analysis.errors",
    "LabctlError": "analysis.errors",
    "Pattern": "analysis.pattern",
    "RunWriter": "runs.storage.writer",
    "StorageError": "analysis.errors",
    "atoms": "results.atoms_fit",
    "beat": "analysis.readers.beat_note",
    "check": "bench.readiness",
    "design": "results.bench_theory",
    "export": "runs.exports",
    "fit": "results.source_fit",
    "list_runs": "runs.catalog",
    "load_run": "runs.catalog",
    "open_bench": "bench",
    "plot": "results.sweep_summary",
    "predict": "results.bench_theory",
    "publish": "services.tiled",
    "report": "results.report_page",
    "resume": "acquisition.resuming",
    "sweep": "acquisition.sweeping",
    "tune": "acquisition.tuning",
}
__all__ = [
    "InputError",
    "InstrumentError",
    "LabctlError",
    "Pattern",
    "RunWriter",
    "StorageError",
    "atoms",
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
