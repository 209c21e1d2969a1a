"""Run folders. docs/run-format.md describes them."""

from labctl.runs.catalog import is_run_folder, list_runs, load_run
from labctl.runs.run import Run

__all__ = ["Run", "is_run_folder", "list_runs", "load_run"]
