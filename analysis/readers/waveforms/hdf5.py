"""HDF5 files: Keysight's .h5, MATLAB's version 7.3, and plain datasets."""

import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.arrays import channels_among
from labctl.analysis.readers.waveforms.channel import Allowance, Channel, damaged, printable

_MARK = b"\x89HDF\r\n\x1a\n"
_DEEPEST = 4
_NODE_COST = 5000  # bytes of the allowance, so that groups which hold each other end too
_SEGMENT = re.compile(r"Seg(\d{1,9}) ?Data$")
_DEFLATE = 1
_BUILT_IN_FILTERS = {_DEFLATE, 2, 3}  # also shuffle and checksum


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_MARK, place) for place in (0, 512, 1024, 2048))


def read_hdf5(path: Path) -> list[Channel]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            variables = dict(_variables(file, "", Allowance(path.stat().st_size)))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, OverflowError, zlib.error) as error:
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


def read_dataset(dataset: Any, allowance: Allowance) -> Any:
    """Only what the file itself holds, and no more than its size allows."""
    plan = dataset.id.get_create_plist()
    filters = {plan.get_filter(index)[0] for index in range(plan.get_nfilters())}
    if dataset.external or dataset.is_virtual or filters - _BUILT_IN_FILTERS:
        raise InputError(
            "it keeps its numbers in other files, or packs them otherwise than by gzip. Save them plainly."
        )
    count = math.prod(dataset.shape)
    chunk = math.prod(dataset.chunks or (0,))
    # A chunk is unpacked whole, and each costs the library some kilobytes.
    pieces = count // chunk if chunk else 0
    allowance.spend(samples=count, size=max(count, chunk) * dataset.dtype.itemsize + 4000 * pieces)
    if filters and chunk:
        _check_chunks(dataset, chunk * dataset.dtype.itemsize, _DEFLATE in filters)
    return dataset[()]


def _check_chunks(dataset: Any, size: int, is_packed: bool) -> None:
    """The library unpacks a chunk to its end, however far that lies beyond the size that it should have."""
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    for chunk in chunks:
        if chunk.size > min(2 * size + 1000, dataset.file.id.get_filesize()):
            raise damaged(f"a chunk of {size:,} bytes claims {chunk.size:,}")
        if is_packed and not chunk.filter_mask:
            packed = dataset.id.read_direct_chunk(chunk.chunk_offset)[1]
            if not size <= len(zlib.decompressobj().decompress(packed, size + 5)) <= size + 4:  # a checksum
                raise damaged(f"a chunk does not unpack to its {size:,} bytes")


def _attributes(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for key in node.attrs:
        attribute = node.attrs.get_id(key)
        if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iufSO":
            value = np.asarray(node.attrs[key]).item()
            value = value.encode(errors="replace") if isinstance(value, str) else value
            yield f"{prefix}{key}", printable(value) if isinstance(value, bytes) else value
