"""Presents the channels of a binary file as a table with a column of times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.errors import InputError
from labctl.analysis.readers.tables.headings import Heading
from labctl.analysis.readers.waveforms.formats import Channels, choose


class ChannelTable:
    """Has what a spectrum needs of a `Table`. Without an interval, its first column counts the samples."""

    def __init__(self, channels: Channels) -> None:
        self._channels = {heading: each for heading, each in channels.items() if not each.flaw}
        if not self._channels:
            heading, channel = next(iter(channels.items()))
            raise InputError(f"{heading} {channel.flaw}. Save an analog channel in the normal mode.")
        first, *others = self._channels.values()
        if any((each.interval, each.codes.size) != (first.interval, first.codes.size) for each in others):
            raise InputError("its channels differ in their times. Save those of one record only.")
        self._count, self._interval = first.codes.size, first.interval
        clock = Heading(-1, "time", "time", "s")
        self._clock = clock if first.interval else replace(clock, name="sample", stem="sample", unit_text="")
        self.headings, self.numeric = [self._clock, *channels], [self._clock, *self._channels]
        self.notes = [note for each in self._channels.values() for note in each.notes]

    def column(self, wanted: str | int, option: str) -> Heading:
        return choose(self.headings, wanted, option)

    def numbers(self, headings: Sequence[Heading]) -> list[NDArray[np.float64]]:
        times = np.asarray(np.arange(self._count) * (self._interval or 1.0), dtype=np.float64)
        return [times if each == self._clock else self._channels[each].samples() for each in headings]
