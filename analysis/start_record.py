"""The part of a run's start document that labctl owns. Plans write it and stored runs read it."""

import dataclasses
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from labctl.analysis.strict_json import plain

# In a start document, this key lists the keys that labctl wrote. In a plan's `md`, it carries the record.
MARKER = "labctl"
# The user's values for keys that labctl writes itself are kept under this key.
DISPLACED = "user_md"
# Any Bluesky plan gives these the same meaning.
BLUESKY_KEYS = frozenset({"plan_name", "plan_args", "motors", "detectors", "hints", "num_points"})
# A sweep is known by its mode, so these only label it.
_SWEEP_LABELS = frozenset({"plan_name", "hints"})


@dataclass(frozen=True, kw_only=True)
class StartRecord:
    """Each field is a key of the start document, or None where the run has no such key.

    docs/run-format.md gives their meanings.
    """

    plan_name: str | None = None
    plan_args: dict[str, Any] | None = None
    motors: list[str] | None = None
    detectors: list[str] | None = None
    hints: dict[str, Any] | None = None
    num_points: int | None = None

    simulated: bool | None = None
    instruments: dict[str, str] | None = None
    bench: dict[str, Any] | None = None
    bench_origin: dict[str, Any] | None = None
    fields: dict[str, str] | None = None
    clock: float | None = None
    waveforms: bool | None = None
    settings: dict[str, Any] | None = None

    mode: str | None = None
    angles: list[float] | None = None
    directions: list[int] | None = None
    signal_angles: list[float] | None = None
    smear_bound_deg: float | None = None
    resumes: str | None = None

    window: float | None = None
    averages: int | None = None
    calibration: dict[str, Any] | None = None
    calibrated: dict[str, Any] | None = None
    calibrated_dc_v: float | None = None

    @classmethod
    def read(cls, start: Mapping[str, Any]) -> Self:
        """From any start document. A key that labctl did not write, or one of the wrong type, is left out."""
        marker, origin = _table(start.get(MARKER)), _table(start.get("bench_origin"))
        if isinstance(marker.get("keys"), list):
            owned = BLUESKY_KEYS.union(map(str, marker["keys"]))
        else:  # the first release wrote no marker, but always the bench's origin
            owned = frozenset(_TYPES) if "dry_run" in origin else BLUESKY_KEYS
        values = {key: start[key] for key in owned & _TYPES.keys() if isinstance(start.get(key), _TYPES[key])}
        # A keyword of RE(...) outranks a plan's metadata, so no single key can clear the mark.
        if any(
            mark is True for mark in (start.get("simulated"), marker.get("simulated"), origin.get("dry_run"))
        ):
            values["simulated"] = True
        return cls(**values)

    def entries(self) -> dict[str, Any]:
        """The keys that are set."""
        return {key: value for key in _TYPES if (value := getattr(self, key)) is not None}

    def into(self, md: Mapping[str, Any] | None) -> dict[str, Any]:
        """A plan's `md` that carries this record too. Fields that `md` already carries are kept."""
        carried = (md or {}).get(MARKER)
        if isinstance(carried, StartRecord):
            return {**(md or {}), MARKER: dataclasses.replace(self, **carried.entries())}
        displaced = {} if carried is None else {DISPLACED: {MARKER: carried}}
        return {**(md or {}), **displaced, MARKER: self}


def start_metadata(md: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The keywords of `open_run` for an `md` from `StartRecord.into`, and the user's keys that gave way."""
    record: StartRecord = md[MARKER]
    users = {key: value for key, value in md.items() if key != MARKER}
    own = plain(record.entries())
    for key in _SWEEP_LABELS & users.keys() if record.mode else ():
        if isinstance(users[key], _TYPES[key]):
            del own[key]
    displaced = {key: users.pop(key) for key in own if key in users}
    if displaced:
        users[DISPLACED] = _table(users.get(DISPLACED)) | displaced
    marker = {"keys": list(own), "simulated": bool(record.simulated)}
    return users | own | {MARKER: marker}, list(displaced)


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _runtime_type(annotation: Any) -> Any:
    kind = typing.get_args(annotation)[0]
    return (int, float) if kind is float else typing.get_origin(kind) or kind


_TYPES = {field.name: _runtime_type(field.type) for field in dataclasses.fields(StartRecord)}
