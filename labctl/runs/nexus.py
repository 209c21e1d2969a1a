"""Writes a run as NeXus. It uses base classes, since no application definition fits a Rydberg receiver."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labctl.analysis.readers.exports import SWEEP
from labctl.runs import sweep_data
from labctl.runs.run import Run

CLASSES = {
    "rail": "NXpositioner",
    "signal_rail": "NXpositioner",
    "digitizer": "NXdetector",
    "lo": "NXsource",
    "signal": "NXsource",
    "probe": "NXsource",
    "coupling": "NXsource",
}
# NeXus keeps the unit in an attribute, and finds a field's errors by its name.
RENAMED = {
    "sigma_v": "amplitude_errors",
    "raw_sigma_v": "raw_amplitude_errors",
    "raw_amplitude_v": "raw_amplitude",
}
RENAMED |= {column: name for name, (column, _) in sweep_data.COLUMNS.items() if name != "sigma"}


def write_nexus(run: Run, path: Path) -> None:
    columns, units = sweep_data.all_columns(run), sweep_data.units(run)
    if run.is_sweep:
        columns[SWEEP] = sweep_data.pattern_numbers(run, columns) + 1
    with h5py.File(path, "w") as file:
        file.attrs["default"] = "entry"
        entry = _group(file, "entry", "NXentry", default="data")
        _field(entry, "title", f"{run.plan} {run.id[:8]}{' (SIMULATED)' * run.simulated}")
        _field(entry, "entry_identifier", run.id)
        _field(entry, "start_time", run.started.isoformat())
        if stop := run.parts[-1].stop:
            _field(entry, "end_time", datetime.fromtimestamp(stop["time"]).astimezone().isoformat())
        _field(entry, "program_name", "labctl").attrs["version"] = run.software.get("rydberg-labctl", "")
        _write_data(entry, run, columns, units)
        _write_instruments(_group(entry, "instrument", "NXinstrument"), run)
        about = _group(entry, "labctl", "NXcollection")
        for name, value in (
            ("simulated", run.simulated),
            ("status", run.status),
            ("tags", ", ".join(run.tags)),
        ):
            _field(about, name, value)
        _field(about, "warnings", "\n".join(run.warnings))
        if run.record.bench:
            _field(about, "bench_file", run.bench.to_toml())
        for number, note in enumerate(run.notes, 1):
            group = _group(entry, f"note_{number}", "NXnote")
            _field(group, "date", note.time.isoformat())
            _field(group, "description", note.text)


def _write_data(entry: h5py.Group, run: Run, columns: sweep_data.Columns, units: Mapping[str, str]) -> None:
    signal, axis = (_name(RENAMED.get(column, column)) for column in sweep_data.default_plot(run, columns))
    data = _group(entry, "data", "NXdata", signal=signal, axes=axis, **{f"{axis}_indices": 0})
    others = _group(entry, "readings", "NXcollection")
    for column, values in columns.items():
        name = _name(RENAMED.get(column, column))
        _field(
            data if name in (signal, f"{signal}_errors", axis) else others, name, values, units.get(column)
        )
    if any(part.waveforms for part in run.parts):
        for row in filter(run.has_waveform, range(run.points)):
            volts = run.waveform(row)
            _field(others.require_group("waveforms"), f"row_{row}", volts, "V")
        others.require_group("waveforms").attrs["NX_class"] = "NXcollection"


def _write_instruments(instrument: h5py.Group, run: Run) -> None:
    settings = run.settings
    for role, identity in (run.record.instruments or {}).items():
        group = _group(instrument, _name(role), CLASSES.get(role, "NXcollection"))
        _field(group, "name" if CLASSES.get(role) == "NXsource" else "description", identity)
        collection = _group(group, "settings", "NXcollection")
        for name, (value, unit) in settings.get(role, {}).items():
            _field(collection, _name(name), np.nan if value is None else value, unit)


def _group(parent: h5py.Group, name: str, kind: str, **attributes: Any) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update({"NX_class": kind, **attributes})
    return group


def _field(group: h5py.Group, name: str, value: Any, unit: str | None = None) -> h5py.Dataset:
    array = np.asarray(value)
    if array.dtype.kind in "UO":
        # HDF5 text is UTF-8 without NUL.
        texts = [str(t).replace("\0", "\\0").encode("utf-8", "backslashreplace") for t in array.flat]
        array = np.array(texts, dtype=h5py.string_dtype()).reshape(array.shape)
    while name in group:  # two keys may differ only in letters that NeXus does not allow
        name += "_"
    field = group.create_dataset(name, data=array)
    if unit:
        field.attrs["units"] = "degree" if unit == "deg" else unit
    return field


def _name(text: str) -> str:
    return "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in text)
