"""Sound files, from a sound card or a digitiser."""

import io
import struct
import warnings

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import Block, Channel, check_channel_count, damaged

_NO_VOLTS = "A .wav file has no volts; took its full scale as 1 V."
_MOST_CHUNKS = 1000


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE"


def read_wav(data: bytes) -> list[Channel]:
    from scipy.io import wavfile

    _check_sizes(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            rate, frames = wavfile.read(io.BytesIO(data))
    except (ValueError, TypeError, ArithmeticError, UnboundLocalError, struct.error) as error:
        raise InputError(
            "it is a compressed or damaged .wav. Save it as PCM or as floating point."
        ) from error
    columns = np.atleast_2d(frames.T)
    check_channel_count(len(columns))
    step = 1.0 if frames.dtype.kind == "f" else 2.0 ** (1 - 8 * frames.dtype.itemsize)
    zero = -1.0 if frames.dtype.kind == "u" else 0.0
    return [
        Channel(f"CH{number}", codes, 1 / rate if rate else None, "V", step, zero, notes=(_NO_VOLTS,))
        for number, codes in enumerate(columns, 1)
    ]


def _check_sizes(data: bytes) -> None:
    """scipy reads what there is of a file that was cut short, and says nothing."""
    file, position = Block(data, ">" if data.startswith(b"RIFX") else "<"), 12
    for _ in range(_MOST_CHUNKS):
        name, size = file.fields("4sI", position)
        file.part(position + 8, file.field("Q", 28) if name == b"data" and data[:4] == b"RF64" else size)
        if name == b"data":
            return
        position += 8 + size + size % 2
    raise damaged("it has no samples")
