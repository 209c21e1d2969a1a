"""The pair of files of an R&S RTO, RTE or RTP: settings as XML in NAME.bin, samples in NAME.Wfm.bin."""

import re
from pathlib import Path

import numpy as np

from labctl.analysis.errors import InputError
from labctl.analysis.readers.waveforms.channel import (
    MOST_BYTES,
    NOT_IN_TIME,
    PEAK_DETECT,
    Block,
    Channel,
    damaged,
    flawed,
)

_SAMPLES_ENDING = ".wfm.bin"
_KINDS = {0: "i1", 1: "<i2", 4: "<f4", 6: "<f4"}
_WITH_TIMES = 6  # each row starts with its time, as a double
_MOST_SETTINGS = 10_000_000  # bytes


def is_settings(start: bytes) -> bool:
    return b"<?xml" in start[:8] and b"<Database" in start and b'SaveItemType="Data"' in start


def is_samples(path: Path) -> bool:
    """This half has no mark of its own, and only its name leads to the other."""
    return path.name.lower().endswith(_SAMPLES_ENDING)


def settings_name(samples: Path) -> str:
    return samples.name[: -len(_SAMPLES_ENDING)] + samples.suffix


def read_pair(path: Path) -> list[Channel]:
    if is_samples(path):
        settings_file, samples_file = _beside(path, settings_name(path)), path
    else:
        settings_file, samples_file = path, _beside(path, path.stem + ".Wfm.bin")
    if settings_file.stat().st_size > _MOST_SETTINGS or samples_file.stat().st_size > MOST_BYTES:
        raise InputError(f"{settings_file.name} or {samples_file.name} is too large. Export less.")
    settings = _Settings(settings_file.read_bytes().decode("latin-1"))
    if settings.number("NumberOfAcquisitions", default=1) != 1:
        raise InputError("it holds a history of several acquisitions. Export one acquisition to a file.")
    places: list[int | None] = [None]
    if settings.word("MultiChannelExport").endswith("_ON"):
        places = [place for place in range(8) if settings.word("ExportState", place).endswith("_ON")]
    if settings.word("TraceType").rpartition("_")[2] not in ("NORMAL", "AVERAGE", "") or any(
        settings.number("InterleavedTraceCount", place, default=1) > 1 for place in places
    ):
        return [flawed("the waveform", PEAK_DETECT)]
    if re.search("SPECTRUM|FREQ", settings.word("SourceType") + settings.word("XAxisTDRDomain")):
        return [flawed("the waveform", NOT_IN_TIME)]
    file = Block(samples_file.read_bytes())
    kind, rows = file.fields("2I", 0)
    if kind not in _KINDS or not places:
        raise damaged(f"{samples_file.name} holds no known type of sample")
    row = np.dtype([("time", "<f8")] * (kind == _WITH_TIMES) + [("codes", _KINDS[kind], (len(places),))])
    first, count = settings.number("LeadingSettlingSamples"), settings.number("RecordLength")
    if file.size != 8 + rows * row.itemsize or not 0 <= first < first + count <= rows:
        raise damaged(f"the {file.size:,} bytes of {samples_file.name} do not fit {settings_file.name}")
    codes = file.array(row, 8, rows)["codes"][int(first) : int(first + count)]
    interval = (settings.number("XStop") - settings.number("XStart")) / count
    channels = []
    for column, place in enumerate(places):
        source = settings.word("Source", place).removeprefix("eRS_SIGNAL_SOURCE_").removesuffix("_TR1")
        unit = settings.word("BaseUnit" if place is None else "ViewUnit", place).rpartition("_")[2]
        scale = _scale(settings, place) if codes.dtype.kind == "i" else (1.0, 0.0)
        unit = "" if unit == "NONE" else unit
        channels.append(Channel(source or "waveform", codes[:, column], interval, unit, *scale))
    return channels


def _beside(path: Path, name: str) -> Path:
    other = path.with_name(name)
    if not other.is_file():
        other = next((each for each in path.parent.iterdir() if each.name.lower() == name.lower()), other)
    if not other.is_file():
        raise InputError(f"it is one of the two files that an R&S scope saves. Put {name} beside it.")
    return other


class _Settings:
    """The file is a flat list of elements, so no XML parser, with its entities, is needed."""

    def __init__(self, text: str) -> None:
        self._named: dict[str, dict[str, str]] = {}
        for element in re.findall(r"<Prop ([^<>]*)>", text):
            attributes = dict(re.findall(r'\b(\w{1,40})="([ !#-~]{0,80})"', element))
            self._named.setdefault(attributes.get("Name", ""), attributes)

    def word(self, name: str, place: int | None = None) -> str:
        """`place` is that of a channel in an export of several."""
        if place is None:
            return self._named.get(name, {}).get("Value", "")
        return self._named.get("MultiChannel" + name, {}).get(f"I_{place}", "")

    def number(self, name: str, place: int | None = None, default: float | str = "") -> float:
        try:
            return float(self.word(name, place) or default)
        except ValueError as error:
            raise damaged(f"its settings have no number for {name}") from error


def _scale(settings: _Settings, place: int | None) -> tuple[float, float]:
    division, levels = settings.number("VerticalScale", place), settings.number("NofQuantisationLevels")
    if not levels > 0:
        raise damaged(f"its settings give {levels:g} levels")
    return (
        division * settings.number("VerticalDivisionCount", default=10) / levels,
        settings.number("VerticalOffset", place) - division * settings.number("VerticalPosition", place),
    )
