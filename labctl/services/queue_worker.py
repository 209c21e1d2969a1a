"""What the queue server's worker process holds: a RunEngine, the bench, and our plans bound to it."""

import inspect
import json
import os
import re
from collections.abc import Callable
from typing import Any

from bluesky import preprocessors as bpp
from bluesky.run_engine import RunEngine

from labctl import plans
from labctl.acquisition.engine import waveform_store
from labctl.analysis.start_record import StartRecord
from labctl.bench import Bench, open_bench
from labctl.plans.core.stubs import Plan
from labctl.results import calibration
from labctl.runs.catalog import next_scan_id
from labctl.runs.storage.writer import RunWriter

SETTINGS_VARIABLE = "LABCTL_QUEUE"
PLAN_NAMES = [name for name in plans.__all__ if name != "guarded"]


def namespace() -> dict[str, Any]:
    settings = json.loads(os.environ[SETTINGS_VARIABLE])
    writer = RunWriter(settings.pop("data"))
    bench = open_bench(**settings)  # it stays open, and claimed, as long as this process lives
    engine = RunEngine({"scan_id": next_scan_id(writer.data) - 1})
    engine.subscribe(writer)
    return {"RE": engine, **{name: _bound(getattr(plans, name), bench, writer) for name in PLAN_NAMES}}


def _bound(plan: Any, bench: Bench, writer: RunWriter) -> Callable[..., Plan[None]]:
    """The plan without its first argument, which cannot travel through a queue, and with `waveforms`."""

    def bound(
        *args: Any, waveforms: bool = False, md: dict[str, Any] | None = None, **kwargs: Any
    ) -> Plan[None]:
        stores = [waveform_store(bench, writer)] if waveforms else []
        bench.attachments = list(stores)
        about = StartRecord(waveforms=waveforms, **calibration.for_sweep(bench, writer.data)).into(md)
        yield from bpp.subs_wrapper(plan(bench, *args, md=about, **kwargs), stores)

    theirs = [p for p in inspect.signature(plan).parameters.values() if p.name not in ("bench", "md")]
    ours = [
        inspect.Parameter("waveforms", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=bool),
        inspect.Parameter("md", inspect.Parameter.KEYWORD_ONLY, default=None),
    ]
    vars(bound)["__signature__"] = inspect.Signature([*theirs, *ours])
    bound.__name__, bound.__doc__ = plan.__name__, _queued_docstring(plan)
    return bound


def _queued_docstring(plan: Any) -> str:
    """With `waveforms` in place of `bench`, and without the example, which opens a bench."""
    text = (inspect.getdoc(plan) or "").partition("\nExamples\n")[0]
    waveforms = "waveforms : bool\n    Keep every waveform, in HDF5.\n"
    return re.sub(r"^bench :.*\n(?: .*\n)*", waveforms, text, flags=re.MULTILINE)
