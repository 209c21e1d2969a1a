"""Converts a run's points for pandas and xarray, which are optional."""

import importlib
from typing import Any

from labctl.analysis.errors import InputError
from labctl.runs import sweep_data
from labctl.runs.reader import RunReader


def to_pandas(run: RunReader) -> Any:
    table = _library("pandas").DataFrame(sweep_data.all_columns(run))
    table.attrs |= _about(run) | {"units": sweep_data.units(run)}
    return table


def to_xarray(run: RunReader) -> Any:
    units = sweep_data.units(run)
    variables = {
        name: ("row", column, {"units": units[name]} if name in units else {})
        for name, column in sweep_data.all_columns(run).items()
    }
    dataset = _library("xarray").Dataset(variables, attrs=_about(run))
    return dataset.swap_dims(row="lo_angle_deg") if run.is_sweep else dataset


def _about(run: RunReader) -> dict[str, Any]:
    return {
        "id": run.id,
        "plan": run.plan,
        "started": run.started.isoformat(),
        "simulated": int(run.simulated),
    }


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'{name} is not installed. In the clone, run: pip install ".[frames]"') from error
