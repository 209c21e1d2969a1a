"""Opens a run with the bench's record in its start document, whatever metadata the user passes."""

import logging
from collections.abc import Mapping
from typing import Any

import event_model
from bluesky.utils import Msg

from labctl.analysis.errors import InputError
from labctl.analysis.start_record import BLUESKY_KEYS, DISPLACED, MARKER, start_metadata
from labctl.plans.core.stubs import Plan

log = logging.getLogger("labctl")


def open_run(message: Msg, md: Mapping[str, Any]) -> Plan[Any]:
    """Send an `open_run` message with `md`, which comes from `StartRecord.into`."""
    check_metadata(md)
    keywords, displaced = start_metadata(md)
    if displaced:
        log.warning(f"md: labctl writes {', '.join(displaced)} itself. Your value is kept in {DISPLACED}.")
    starts: list[Mapping[str, Any]] = []
    token = yield Msg("subscribe", None, lambda name, start: starts.append(start), "start")
    uid = yield message._replace(kwargs=keywords)
    yield Msg("unsubscribe", token=token)
    # A keyword of RE(...) outranks a plan's metadata, and shows only in the document.
    own = [key for key in (*keywords[MARKER]["keys"], MARKER) if key not in BLUESKY_KEYS]
    if replaced := [key for key in own for start in starts if start.get(key) != keywords[key]]:
        reason = f"RE(...) was given {', '.join(replaced)}, which labctl writes itself. Choose another name."
        yield Msg("close_run", exit_status="fail", reason=reason, run=message.run)
        raise InputError(reason)
    return uid


def check_metadata(md: Mapping[str, Any] | None) -> None:
    """Refuse what Bluesky cannot store, before anything starts."""
    validator = event_model.schema_validators[event_model.DocumentNames.start]
    for key, value in (md or {}).items():
        if key in ("uid", "time"):
            raise InputError(f"md: Bluesky writes {key} itself. Choose another name.")
        if (bad := _bad_key({key: value})) is not None:
            raise InputError(f"md: {bad!r} cannot be a key. Give text with no dot and no slash.")
        if key != MARKER:
            for error in validator.iter_errors({"uid": "", "time": 0.0, key: value}):
                raise InputError(f"md: Bluesky reserves {key}: {error.message}. Choose another name.")


def _bad_key(value: object) -> object:
    for key, item in value.items() if isinstance(value, Mapping) else ():
        if not isinstance(key, str) or not key or "." in key or "/" in key:
            return key
        if (bad := _bad_key(item)) is not None:
            return bad
    return None
