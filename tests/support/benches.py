"""What the tests of safety share: looking at a simulated bench, and interrupting a plan on it."""

import contextlib
import threading
import time

from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from bluesky.utils import RunEngineInterrupted

ANALYSERS = ("keysight-xseries", "rohde-schwarz-fsv")


def with_driver(role, driver):
    """The overrides that put a driver in its role, with the DC block that a spectrum analyser needs."""
    return [
        f"instruments.{role}.driver={driver}",
        *[f"instruments.{role}.dc_block=true"] * (driver in ANALYSERS),
    ]


def radiating(bench):
    return [role for role, generator in bench.rack.bench.generators.items() if generator.on]


def soon(condition, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return bool(condition())


def after_point(count, action):
    """A callback that calls `action` once, when the primary stream has so many events."""
    primary, seen = set(), []

    def callback(name, document):
        if name == "descriptor" and document["name"] == "primary":
            primary.add(document["uid"])
        elif name == "event" and document["descriptor"] in primary:
            seen.append(document)
            if len(seen) == count:
                action()

    return callback


def run_until_paused(engine, plan, points):
    due = []

    def add_pause(message):
        if due and message.command == "checkpoint":
            due.clear()
            return None, bps.pause()
        return None, None

    with contextlib.suppress(RunEngineInterrupted):
        engine(bpp.plan_mutator(plan, add_pause), after_point(points, lambda: due.append(True)))
    assert engine.state == "paused"


@contextlib.contextmanager
def running(call):
    """Runs `call` on a thread. The list holds its exception afterwards."""
    errors = []

    def run():
        try:
            call()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    yield errors
    thread.join(60)
    assert not thread.is_alive()


def beat_on(bench):
    yield from bps.mv(bench.lo.frequency, 6.9458e9, bench.signal.frequency, 6.9459e9)
    yield from bps.mv(bench.lo.power, -17, bench.signal.power, -24)
    yield from bps.mv(bench.lo.output, True, bench.signal.output, True)


def level_scan(bench, points=5):
    """A stock scan, with the beat on."""
    yield from beat_on(bench)
    yield from bp.scan([bench.digitizer], bench.signal.power, -24, -20, points)
