"""HDF5 files: Keysight's .h5, MATLAB's version 7.3, and plain datasets."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.arrays import channels_among
from labctl.analysis.readers.waveforms.channel import Allowance, Channel, damaged, printable
from labctl.analysis.readers.waveforms.hdf5_guards import check_strings, read_dataset

_MARK = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 4
_NODE_COST = 5000  # bytes of the allowance, so that groups which hold each other end too
_SEGMENT = re.compile(r"Seg(\d{1,9}) ?Data$")


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_MARK, place) for place in (0, 512, 1024, 2048))


def read_hdf5(path: Path) -> list[Channel]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            check_strings(path, file.userblock_size)
            variables = dict(_variables(file, "", Allowance(path.stat().st_size)))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise damaged(printable(str(error).encode())) from error
    return channels_among(variables)


def _variables(group: Any, prefix: str, allowance: Allowance) -> Iterator[tuple[str, Any]]:
    import h5py

    yield from _attributes(group, prefix)
    names = [name for name in group if isinstance(name, str) and not name.startswith("#")]  # MATLAB's own
    segments = {name: int(found[1]) for name in names if (found := _SEGMENT.search(name))}
    if segments:
        yield prefix + "NumSegments", len(segments)
        names = [min(segments, key=segments.__getitem__)]
    for name in names:
        allowance.spend(size=_NODE_COST)
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue  # a link may lead to any other file
        node, path = group[name], prefix + printable(name.encode())
        if isinstance(node, h5py.Group) and prefix.count("/") < _DEEPEST:
            yield from _variables(node, path + "/", allowance)
        elif isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "iufc":
            own = dict(_attributes(node, ""))
            values = read_dataset(node, allowance)
            if own.get("MATLAB_class") == "char":
                yield path, printable(np.ravel(values)[:80].astype("u1").tobytes())
            elif own.get("MATLAB_class") != "logical" and "MATLAB_empty" not in own:
                yield path, np.asarray(values)
                yield from ((f"{path}/{key}", value) for key, value in own.items())


def _attributes(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for key in node.attrs:
        attribute = node.attrs.get_id(key)
        if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iufSO":
            value = np.asarray(node.attrs[key]).item()
            value = value.encode(errors="replace") if isinstance(value, str) else value
            yield f"{prefix}{key}", printable(value) if isinstance(value, bytes) else value
