"""Checks what the HDF5 library would believe: the sizes of datasets, of packed chunks and of strings."""

import math
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import Allowance, damaged

_DEFLATE = 1
_BUILT_IN_FILTERS = {_DEFLATE, 2, 3}  # also shuffle and checksum
_HEAP = b"GCOL\1\0\0\0"
_MOST_SEARCHED = 20_000_000_000  # bytes; the file is searched once for each heap


def check_strings(path: Path, base: int) -> None:
    """A wrong size in a heap of strings makes the library loop for ever, or fill gigabytes.

    The file's addresses count from `base`.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for count, heap in enumerate(_places(data, _HEAP), 1):
            if count * len(data) > _MOST_SEARCHED:
                raise InputError("it holds too much text beside its numbers. Save the numbers alone.")
            indices = set(_strings(data, heap))
            # A string is named by its length, its heap's address and its index there.
            for place in _places(data, struct.pack("<Q", max(heap - base, 1))):
                length, index = (int.from_bytes(data[at : at + 4], "little") for at in (place - 4, place + 8))
                if index in indices and length > len(data):
                    raise damaged(f"a string claims {length:,} bytes")


def _places(data: mmap.mmap, mark: bytes) -> Iterator[int]:
    place = -1
    while (place := data.find(mark, place + 1)) >= 0:
        yield place


def _strings(data: mmap.mmap, heap: int) -> Iterator[int]:
    position, end = heap + 16, heap + int.from_bytes(data[heap + 8 : heap + 16], "little")
    while position + 16 <= min(end, len(data)):
        index, size = struct.unpack_from("<H6xQ", data, position)
        position += 16 + size + -size % 8 if index else size  # index 0 is the free space
        if position > end or (not index and size < 16):
            raise damaged("its strings overlap")
        if index:
            yield index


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
            try:
                unpacked = len(zlib.decompressobj().decompress(packed, size + 5))
            except zlib.error:
                unpacked = 0
            if unpacked not in (size, size + 4):  # with a checksum
                raise damaged(f"a chunk does not unpack to its {size:,} bytes")
