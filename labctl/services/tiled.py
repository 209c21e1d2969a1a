"""Sends stored runs to a Tiled server. The local journal stays the record."""

import math
import os
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from labctl.analysis.errors import InputError, StorageError
from labctl.runs import Run, load_run
from labctl.runs.parts import Part
from labctl.runs.storage.journal import Document

KEY_VARIABLE = "TILED_API_KEY"
_RETRIES_VARIABLE = "TILED_RETRY_ATTEMPTS"
BLOCK_BYTES = 8_000_000


def publish(run: Run | str | Path, url: str, *, data: str | Path = "runs") -> dict[str, bool]:
    """Send what a Tiled server lacks of a run. It is safe to repeat, and needs the extra `tiled`.

    Parameters
    ----------
    run : Run, str or Path
        A run that has ended, its folder, the start of its id, or "last".
    url : str
        The server. Its API key comes from the environment variable TILED_API_KEY, never from the URL.
    data : str or Path
        The folder that holds the run folders.

    Returns
    -------
    dict
        The id of each Bluesky run, and whether it was sent just now. Each resume is one of its own.

    Raises
    ------
    StorageError
        If the server cannot be reached or refuses the run. The local run is unharmed.

    Examples
    --------
    >>> import labctl
    >>> with labctl.open_bench("paper", sim=True, seed=1) as bench:
    ...     run = labctl.sweep(bench, -5, 5, 3)
    >>> labctl.publish(run, "http://127.0.0.1:8000")  # doctest: +SKIP
    {'72950ca3-42bc-4117-a14c-d5a297066d32': True}
    >>> try:
    ...     labctl.publish(run, "http://127.0.0.1:8000?api_key=secret")
    ... except labctl.InputError as error:
    ...     print(error)
    The URL must hold no key or password. Put the key in TILED_API_KEY.
    """
    run, key = load_run(run, data).snapshot(), _checked_key(url)
    if run.status == "running":
        raise InputError(f"{run.folder} is still running. Publish it when it has ended.")
    if any(part.events.keys() - part.descriptors.keys() for part in run.parts):
        raise InputError(f"{run.folder} has lost a descriptor, which Tiled needs. Restore it from a copy.")
    # Tiled reads this on import. Its own default waits most of a minute for a server that is down.
    retries_were_set = _RETRIES_VARIABLE in os.environ
    os.environ.setdefault(_RETRIES_VARIABLE, "3")
    try:
        from bluesky_tiled_plugins import TiledWriter
        from tiled.client import from_uri
    except ImportError as error:
        raise InputError('Publishing needs Tiled. In the clone, run: pip install ".[tiled]"') from error
    finally:
        if not retries_were_set:
            del os.environ[_RETRIES_VARIABLE]
    sent, first_row = {}, 0
    try:
        client = from_uri(url, api_key=key, remember_me=False)
        with client.context:
            for part in run.parts:
                uid = part.start["uid"]
                # The stop document goes last, so a run without one is what a broken upload left behind.
                sent[uid] = uid not in client or "stop" not in client[uid].metadata
                if sent[uid]:
                    if uid in client:
                        client.delete_contents(uid, recursive=True, external_only=False)
                    _send(run, part, first_row, client, TiledWriter(client))
                _update_notes(run, client[uid])
                first_row += len(part.events.get("primary", ()))
    except InputError:
        raise
    except Exception as error:  # of httpx, Tiled or Arrow. Their requests hold the key, so none is chained.
        cause = " ".join(str(error).replace(key, "***").split())[:300] or type(error).__name__
        raise StorageError(
            f"Cannot publish to {url}: {cause}. Check the server, the URL and {KEY_VARIABLE}, and publish "
            "again. The local run is unharmed."
        ) from None
    return sent


def _checked_key(url: str) -> str:
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = urlsplit("")
    # The URL is not echoed here, since it may hold a secret.
    if parts.query or "@" in parts.netloc:
        raise InputError(f"The URL must hold no key or password. Put the key in {KEY_VARIABLE}.")
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise InputError("The URL must start with http:// or https://, and name the Tiled server.")
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key and key.isascii() and key.isprintable()):
        raise InputError(f"{KEY_VARIABLE} holds no key. Set it to an API key that may write to the server.")
    return key


def _send(run: Run, part: Part, first_row: int, client: Any, writer: Any) -> None:
    writer("start", part.start)
    for stream, descriptors in part.descriptors.items():
        for descriptor in descriptors:
            writer("descriptor", descriptor)
        known = [descriptor["uid"] for descriptor in descriptors]
        for event in part.events.get(stream, {}).values():
            values = {key: math.nan if value is None else value for key, value in event["data"].items()}
            uid = event["descriptor"] if event["descriptor"] in known else known[0]
            writer("event", event | {"data": values, "descriptor": uid})
    if part.waveforms and part.events.get("primary"):
        rows = range(first_row, first_row + len(part.events["primary"]))
        _send_waveforms(run, rows, client[part.start["uid"]]["primary"].base)
    writer("stop", part.stop or _stop_of_killed(part))


def _send_waveforms(run: Run, rows: range, stream: Any) -> None:
    """The samples themselves, since the server cannot read this computer's files."""
    unknown = np.full_like(run.waveform(next(filter(run.has_waveform, rows), rows[0])), np.nan)
    size, array = max(1, BLOCK_BYTES // unknown.nbytes), None
    for start in range(0, len(rows), size):
        block = np.stack(
            [run.waveform(row) if run.has_waveform(row) else unknown for row in rows[start : start + size]]
        )
        if array is None:
            dims = ("time", "capture", "sample")
            array = stream.write_array(block, key="waveform", metadata={"units": "V"}, dims=dims)
        else:
            array.patch(block, offset=(start,), extend=True)


def _stop_of_killed(part: Part) -> Document:
    times = [event["time"] for stream in part.events.values() for event in stream.values()]
    return {
        "uid": f"{part.start['uid']}-stop",
        "run_start": part.start["uid"],
        "time": max(times, default=part.start["time"]),
        "exit_status": "abort",
        "reason": "killed",
        "num_events": {name: len(stream) for name, stream in part.events.items()},
    }


def _update_notes(run: Run, node: Any) -> None:
    about = {"notes": [note.text for note in run.notes], "tags": run.tags, "software": run.software}
    if node.metadata.get("labctl") != about:
        node.update_metadata(metadata={"labctl": about})
