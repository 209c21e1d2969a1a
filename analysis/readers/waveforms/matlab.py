"""MATLAB files of level 4, which PicoScope saves, and level 5 (versions 5 to 7).

`scipy.io.loadmat` believes the sizes and the type codes that a file claims, and a wrong one can crash it.
"""

import math
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from labctl.analysis.readers.waveforms.arrays import channels_among
from labctl.analysis.readers.waveforms.channel import Allowance, Block, Channel, damaged, printable

_LEVEL_4_KINDS = ("f8", "f4", "i4", "i2", "u2", "u1")
_KINDS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_KINDS |= {16: "u1", 17: "u2", 18: "u4"}  # text
_MATRIX, _COMPRESSED = 14, 15  # types of element
_STRUCTURE, _TEXT, _FLOATS, _NUMBERS = 2, 4, (6, 7), range(6, 16)  # classes of matrix
_COMPLEX, _LOGICAL = 0x800, 0x200
_DEEPEST = 4
_COMPLEX_STAND_IN = np.zeros(100, complex)  # enough to be named as what cannot be measured
_ELEMENT_COST = 200  # bytes of the allowance, so that countless empty ones end too


def is_level_4(start: bytes) -> bool:
    header = rb"(?s)[\0\x0a\x14\x1e\x28\x32\x01\x33]\0\0\0.{8}[\0\1]\0\0\0([\2-\x40])\0\0\0([A-Za-z]\w*\0)"
    found = re.match(header, start)
    return found is not None and len(found[2]) <= found[1][0]


def read_level_4(data: bytes) -> list[Channel]:
    file, position, allowance = Block(data), 0, Allowance(0)
    variables: dict[str, Any] = {}
    while position < file.size:
        allowance.spend(size=_ELEMENT_COST)
        code, rows, columns, is_complex, name_size = file.fields("5I", position)
        if code // 10 >= len(_LEVEL_4_KINDS) or is_complex > 1:
            raise damaged(f"the variable at byte {position:,} is of no known type")
        name = file.text(position + 20, name_size)
        values = file.array(_LEVEL_4_KINDS[code // 10], position + 20 + name_size, rows * columns)
        position += 20 + name_size + values.nbytes * (1 + is_complex)
        if code % 10 == 0 and values.size:
            variables[name] = _COMPLEX_STAND_IN if is_complex else values.reshape(columns, rows).T
    return channels_among(variables)


def is_level_5(start: bytes) -> bool:
    return start[124:128] in (b"\0\1IM", b"\1\0MI")


def read_level_5(data: bytes) -> list[Channel]:
    order, allowance = "<" if data[126:128] == b"IM" else ">", Allowance(len(data))
    variables: dict[str, Any] = {}
    for kind, element in _elements(Block(memoryview(data)[128:], order), allowance):
        if kind == _COMPRESSED:
            try:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(element.data, allowance.bytes + 1)
            except zlib.error as error:
                raise damaged("a variable cannot be unpacked") from error
            allowance.spend(size=len(unpacked))
            if not stream.eof:
                raise damaged("a packed variable has no end")
            kind, element = next(_elements(Block(unpacked, order), allowance), (0, element))
        if kind == _MATRIX:
            variables.update(_matrix(element, "", allowance))
    return channels_among(variables)


def _elements(block: Block, allowance: Allowance) -> Iterator[tuple[int, Block]]:
    position = 0
    while position + 8 <= block.size:
        allowance.spend(size=_ELEMENT_COST)
        kind, size = block.fields("2I", position)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, Block(block.part(position + 4, min(kind >> 16, 4)), block.order)
            position += 8
        else:
            yield kind, Block(block.part(position + 8, size), block.order)
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _matrix(block: Block, path: str, allowance: Allowance) -> Iterator[tuple[str, Any]]:
    """Numbers, text and the fields of a structure. Cells, objects and sparse matrices are passed over."""
    elements = _elements(block, allowance)

    def following() -> tuple[int, Block]:
        if (element := next(elements, None)) is None:
            raise damaged("a variable ends early")
        return element

    flags = following()[1].field("I", 0) if block.size else 0
    category = flags & 0xFF
    if category not in (_STRUCTURE, _TEXT, *_NUMBERS) or flags & _LOGICAL:
        return
    sizes, own_name = following()[1], following()[1]
    shape = sizes.array("u4", 0, min(sizes.size // 4, 32)).tolist()
    path, count = path or own_name.text(0, own_name.size), math.prod(shape)
    if not count or not path:  # MATLAB keeps the data of objects in a variable without a name
        return
    if category == _STRUCTURE:
        width, names = following()[1].field("I", 0), following()[1]
        if width and path.count("/") < _DEEPEST:
            for start in range(0, names.size, width):
                yield from _matrix(following()[1], f"{path}/{names.text(start, width)}", allowance)
            if count > 1:  # Keysight's segments; the first has been read
                yield f"{path}/NumSegments", count
        return
    kind, content = following()
    if kind not in _KINDS:
        raise damaged(f"{path} is of no known type")
    if category == _TEXT:
        yield path, printable(bytes(content.data[:160]).replace(b"\0", b""))
        return
    allowance.spend(samples=count)
    values = content.array(_KINDS[kind], 0, count).reshape(shape, order="F")
    if category in _FLOATS and values.dtype.kind != "f":  # whole numbers are stored in the smallest type
        values = values.astype(float)
    yield path, _COMPLEX_STAND_IN if flags & _COMPLEX else values
