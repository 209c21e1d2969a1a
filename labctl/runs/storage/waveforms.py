"""Stores waveforms in HDF5 files beside the journal, whose stream documents refer to them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from event_model import ComposeStreamResource, StreamRange

from labctl.analysis.errors import InstrumentError, StorageError
from labctl.analysis.start_record import StartRecord
from labctl.runs.storage.files import storage_error
from labctl.runs.storage.journal import Document
from labctl.runs.storage.writer import RunWriter

if TYPE_CHECKING:
    from labctl.devices.protocols import WaveformSource

KEY = "waveform"
DTYPE = "<f4"
LARGEST_FILE = 256_000_000  # bytes


class WaveformStore:
    """Read it with each point, and subscribe it to the run's documents.

    A file's layout is fixed when it is made, and a point only fills in its own row. So a kill at any moment
    cannot damage HDF5's bookkeeping.
    """

    name, parent = "waveforms", None

    def __init__(self, scope: "WaveformSource", writer: RunWriter) -> None:
        self._scope, self._writer = scope, writer
        self._points_left = self._row = self._rows = self._offset = 0
        self._shape: tuple[int, ...] = ()
        self._run: str | None = None
        self._folder: Path | None = None
        self._path, self._last_row = Path(), b""
        self._resource: Any = None
        self._resource_is_stored = False

    def __call__(self, name: str, document: Document) -> None:
        if name == "start" and self._run is None:  # a nested run is not the one with the waveforms
            self._run, folder = document["uid"], self._writer.folder
            self._folder = folder and folder.absolute()
            self._points_left = StartRecord.read(document).num_points or 1000
            self._row, self._rows, self._shape = 0, 0, ()
        elif name == "stop" and document["run_start"] == self._run:
            self._run = None
        elif name == "stream_resource" and document["data_key"] == KEY:
            self._resource_is_stored = True

    def describe(self) -> dict[str, Any]:
        about = {
            "source": self._scope.name,
            "dtype": "number",
            "dtype_numpy": "<f8",
            "shape": [],
            "units": "s",
        }
        shape = [len(self._scope.waveforms), len(self._scope.waveforms[0].volts)]
        waveform = {
            "dtype": "array",
            "dtype_numpy": DTYPE,
            "shape": shape,
            "units": "V",
            "external": "STREAM:",
        }
        return {KEY: about | waveform, f"{KEY}_interval": about}

    def read(self) -> dict[str, Any]:
        interval = self._scope.waveforms[0].interval
        return {f"{KEY}_interval": {"value": interval, "timestamp": self._scope.amplitude.timestamp}}

    def get_index(self) -> int:
        return self._row

    def collect_asset_docs(self, index: int | None = None) -> Iterator[tuple[str, Any]]:
        try:
            self._store([waveform.volts for waveform in self._scope.waveforms])
        except FileNotFoundError as error:
            raise StorageError(
                f"{self._path} was moved or removed during the run. Put it back, and resume the run."
            ) from error
        except OSError as error:
            raise storage_error(self._path, error) from error
        # A pause can drop a point with its documents, so the resource is offered until it has been stored.
        if not self._resource_is_stored:
            yield "stream_resource", self._resource.stream_resource_doc
        yield (
            "stream_datum",
            self._resource.compose_stream_datum(StreamRange(start=self._row - 1, stop=self._row)),
        )

    def _store(self, records: list[Any]) -> None:
        self._shape = self._shape or (len(records), len(records[0]))
        if any(len(record) != self._shape[1] for record in records):
            raise InstrumentError(
                f"{self._scope.name}: the record's length changed. Leave its timebase alone."
            )
        row = np.asarray(records, DTYPE).tobytes()
        if self._row == self._rows:
            self._create_file(min(max(self._points_left, 16), max(1, LARGEST_FILE // len(row))))
        with self._path.open("r+b") as file:
            file.seek(self._offset + max(self._row - 1, 0) * len(row))
            if self._row and file.read(len(row)) != self._last_row:
                raise StorageError(
                    f"Something replaced or cut {self._path}, and its latest waveforms are lost. "
                    "Keep sync programs away from a run that is being written, and resume it."
                )
            file.write(row)
            file.flush()
            os.fsync(file.fileno())
        self._row, self._last_row = self._row + 1, row
        self._points_left -= 1

    def _create_file(self, rows: int) -> None:
        folder = self._folder
        assert folder is not None
        self._path = folder / f"waveforms-{len(list(folder.glob('waveforms-*.h5'))) + 1:03}.h5"
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        averages, samples = self._shape
        with h5py.File(self._path, "x") as file:
            dataset = file.create_dataset(
                KEY, (rows, averages, samples), DTYPE, dcpl=layout, fill_time="never"
            )
            dataset.attrs["units"] = "V"
            self._offset = dataset.id.get_offset()
        self._resource = ComposeStreamResource()(
            mimetype="application/x-hdf5",
            uri=self._path.resolve().as_uri(),
            data_key=KEY,
            parameters={"dataset": KEY, "chunk_shape": [1, averages, samples]},
        )
        self._row, self._rows, self._resource_is_stored = 0, rows, False
