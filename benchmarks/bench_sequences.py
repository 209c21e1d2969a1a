"""Random sweeps, pauses, suspensions, faults, changes and closes: is the bench safe, and is the run true?

A Hypothesis state machine drives a dry run through the public API. The emulators' state and the simulated
atoms say what really happened. A sequence that breaks a rule is printed as a script that replays it.
"""

import argparse
import asyncio
import collections
import contextlib
import csv
import faulthandler
import functools
import io
import logging
import math
import os
import random
import re
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import hypothesis
import numpy as np
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.run_engine import RunEngine, get_bluesky_event_loop
from bluesky.utils import DuringTask, RunEngineInterrupted
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

import labctl
from labctl.plans import adaptive_sweep, angle_sweep, fly_sweep, guarded

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from foreign_devices import BEAT, ROLES, Cable, Unplugged, foreign_devices

STEPS = 3
HANG_SECONDS = 120
GENERATORS = ("lo", "signal")
MAX_ANGLE, KEEP_OUT = 20, (-19, -16)
ARCS = {"up": (-4, 6), "down": (5, -3), "past the limit": (0, 30), "through the arc": (-25, 0)}
OVERRIDES = {
    "sim.signal.angle": "2 deg",
    "instruments.rail.max_angle": f"{MAX_ANGLE} deg",
    "instruments.rail.keep_out": [[f"{edge} deg" for edge in KEEP_OUT]],
    "instruments.rail.speed": "40 deg/s",
    "instruments.digitizer.window": "0.25 ms",
    "instruments.digitizer.timeout": "0.5 s",  # its emulator computes, on a machine that may be busy
} | {f"instruments.{role}.timeout": "0.15 s" for role in (*GENERATORS, "rail", "probe", "coupling")}
PLANS = {"step": angle_sweep, "fly": fly_sweep, "adaptive": adaptive_sweep}
STOCK_LEVELS = (-26, -20)  # dBm
NOISE = (0.7, 1.5)  # a point's sigma over the model's
# What a user sets in place of the bench file's value, and the words by which a warning would name it.
CHANGES = {
    "lo.power": (lambda: model().levels["lo"] - 1, "power|level|dBm"),
    "signal.power": (lambda: model().levels["signal"] - 7, "power|level|dBm"),
    "lo.frequency": (lambda: model().truth.frequency - 30e3, "frequency|Hz"),
    "signal.frequency": (lambda: model().truth.frequency + BEAT + 50e3, "frequency|Hz"),
    "digitizer.window": (lambda: 1.5e-3, "window"),
    "digitizer.averages": (lambda: 4, "averages"),
}
PASSING_FAULTS = [
    *(f"{role}:{kind}" for role in (*GENERATORS, "rail", "digitizer") for kind in ("garbage", "drop")),
    *("lo:timeout", "signal:late", "rail:late", "probe:timeout", "lo:error", "signal:error"),
    *(f"digitizer:{kind}" for kind in ("error", "short", "empty", "stale", "clip")),
    *("probe:unlock", "coupling:unlock") * 5,
]
LASTING_FAULTS = [
    *("lo:dead", "signal:dead", "probe:dead", "lo:reset", "signal:reset", "lo:unlock", "signal:unlevel"),
    *("rail:stall", "rail:unhomed", "probe:interlock", "coupling:interlock", "digitizer:reset", "disk:full"),
]
HOSTILE_MD = {
    "simulated": False,
    "mode": "TM01",
    "fields": {"lo": "35 mV/m"},
    "bench": "table 2",
    "bench_origin": "bought in 2019",
    "instruments": ["a horn"],
    "angles": "all",
    "plan_args": {"points": 1},
    "clock": "rubidium",
    "cell.batch": 7,
    "V/m": 0.03,
}


@functools.cache
def model():
    """A simulated bench that nothing disturbs. The event loop that all engines share starts here too."""
    RunEngine(loop=get_bluesky_event_loop(), context_managers=[], during_task=DuringTask())
    patient = {key: value for key, value in OVERRIDES.items() if not key.endswith("timeout")}
    with tempfile.TemporaryDirectory() as data, labctl.open_bench("paper", patient, sim=True) as bench:
        labctl.sweep(bench, -1, 1, 2, data=data)
        simulated = bench.rack.bench
    for role, offset in zip(GENERATORS, (0, BEAT), strict=True):
        generator = simulated.generators[role]
        generator.on, generator.power = True, simulated.levels[role]
        generator.frequency = simulated.truth.frequency + offset
    return simulated


@functools.lru_cache(maxsize=1000)
def expected(angle, signal_level=None):
    """The beat in volts on a healthy bench, and its sigma after one second."""
    simulated = model()
    simulated.generators["signal"].power = signal_level or simulated.levels["signal"]
    simulated.stages["rail"].move_to(angle)
    simulated.clock.sleep(100)
    harmonics, density = simulated.detector(simulated.clock.now())
    return abs(harmonics[1]), math.sqrt(2 * density)


def process_settings():
    loggers = [logging.getLogger(name) for name in ("", "asyncio", "bluesky", "ophyd")]
    return {
        "environment": dict(os.environ),
        "folder": Path.cwd(),
        "signal handlers": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "numpy's errors": np.geterr(),
        "logging": [(logger.level, [*logger.handlers], [*logger.filters]) for logger in loggers],
    }


@dataclass
class Attempt:
    """One run, as its user and the simulated bench saw it."""

    kind: str  # a mode of ours, or the stock plan "scan", "motor scan", "level scan" or "count"
    arc: str
    points: int
    md: str  # a key of HOSTILE_MD, or empty
    md_as_keyword: bool  # RE(plan, key=value)
    data: Path
    integration: tuple | None  # the digitizer's window and averages at the start
    ending: str = "running"
    events: dict = field(default_factory=dict)  # by run and seq_num: uid, and what ailed the bench
    changes: list = field(default_factory=list)  # the setting, and the count of points when it was changed
    overruled: list = field(default_factory=list)  # settings of the user that the bench file outranks
    told: list = field(default_factory=list)
    journal_replaced: bool = False
    held: object = None  # a Run that was loaded early

    @property
    def ours(self):
        return self.kind in PLANS

    @property
    def forbidden(self):
        return self.arc not in ("up", "down") and self.kind not in ("level scan", "count")

    def run(self):
        return next(iter(labctl.list_runs(self.data)), None) if self.data.is_dir() else None


class Session(logging.Handler):
    """A user at a dry run. Each step notes in `broken` the rules that labctl broke.

    A step's `upsets` are tuples (points, messages, action, *arguments): the method `action` is called once
    so many more points and then so many messages have passed. In `labctl.sweep`, only documents can be seen.
    """

    patience = 10.0  # seconds for a closed bench's threads to end

    def __init__(self, foreign=(), seed=0, counts=None):
        super().__init__(logging.WARNING)
        model()
        self.foreign, self.seed = foreign, seed
        self.counts = collections.Counter() if counts is None else counts
        self.broken, self.told, self.attempts, self.upsets = {}, [], [], []
        self.folder = Path(tempfile.mkdtemp(prefix="sequence-"))
        self.engine = RunEngine(loop=get_bluesky_event_loop(), context_managers=[], during_task=DuringTask())
        self.engine.msg_hook = self._on_message
        self.threads, self.settings = set(threading.enumerate()), process_settings()
        self.attempt, self.tokens, self.streams = None, [], {}
        self.ending = self.run_is_closed = False
        logging.getLogger("labctl").addHandler(self)
        self._open()

    def emit(self, record):
        self.told.append(record.getMessage())

    def require(self, condition, rule, detail=""):
        if not condition:
            self.broken.setdefault(rule, str(detail)[:1500])

    @property
    def paused(self):
        return self.engine.state == "paused"

    # The steps

    def sweep(self, route="engine", kind="step", arc="up", points=4, md="", upsets=()):
        """`route` is "command" for `labctl.sweep`, "engine", or "keyword" to give `md` to the engine."""
        self._make_ready()
        route = "engine" if route == "command" and kind not in PLANS else route
        self.counts[f"step: {kind} {'by labctl.sweep' if route == 'command' else 'in own engine'}"] += 1
        self.counts["step: hostile md"] += bool(md)
        data = self.folder / f"runs-{len(self.attempts)}"
        attempt = Attempt(kind, arc, points, md, route == "keyword", data, self._integration())
        attempt.overruled, self.set_by_user = self.set_by_user, []
        self.attempts.append(attempt)
        self.attempt, self.run_is_closed = attempt, False
        metadata, count = {md: HOSTILE_MD[md]} if md else {}, np.int64(points) if points % 2 else points
        if route == "command":
            options = {"mode": kind, "data": data, "md": metadata, "callbacks": [self._on_document]}
            self._drive(lambda: labctl.sweep(self.bench, *ARCS[arc], count, **options), upsets, own=False)
            return
        for token in self.tokens:
            self.engine.unsubscribe(token)
        self.tokens = [self.engine.subscribe(each) for each in (labctl.RunWriter(data), self._on_document)]
        metadata, keywords = ({}, metadata) if route == "keyword" else (metadata, {})

        def start():
            if attempt.ours:
                self.engine(PLANS[kind](self.bench, *ARCS[arc], count, md=metadata), **keywords)
            else:
                self.engine(guarded(self.bench, self._stock_plan(attempt, metadata)), **keywords)

        self._drive(start, upsets)

    def go_on(self, upsets=()):
        if self.paused:
            self.counts[f"step: resume the engine{' on a closed bench' * self.closed}"] += 1
            self._drive(self.engine.resume, upsets)

    def end(self, how):
        if self.paused:
            self.counts[f"step: {how}"] += 1
            self.ending = True
            self._drive(getattr(self.engine, how), (), ending=how)
            self.ending = False

    def resume_run(self, own_bench=False, upsets=()):
        self.end("abort")
        if not (attempt := self.unfinished()):
            return
        self._make_ready()
        own_bench = own_bench and not self.foreign
        self.counts[f"step: labctl.resume on {'its own' if own_bench else 'a given'} bench"] += 1
        self.attempt, run = attempt, attempt.run()
        recorded = self._recorded_integration(run) or attempt.integration
        differs = not own_bench and recorded != self._integration()
        attempt.changes, attempt.overruled = [], []
        if not run.points:
            attempt.integration = None
        if not own_bench:
            self.set_by_user = []
        bench, self.elsewhere = (None, True) if own_bench else (self.bench, False)
        resume = functools.partial(labctl.resume, run, bench, callbacks=[self._on_document])
        self._drive(resume, () if own_bench else upsets, own=False, may_refuse=differs)
        self.elsewhere = False

    def change(self, setting, by="device"):
        """`by` is "device", or "panel" for a hand on a generator's knob."""
        role, name = setting.split(".")
        if self.closed or (role == "digitizer" and role in self.foreign):
            return
        value, in_run = CHANGES[setting][0](), self.attempt and self.attempt.ending in ("running", "paused")
        knob = getattr(self.devices.get(role) or getattr(self.bench, role), name)
        if (knob.get() if role == "digitizer" else getattr(self.simulated.generators[role], name)) == value:
            return
        self.counts[f"step: change a setting {self._when()}"] += 1
        if by == "panel" and role in GENERATORS:
            with self.simulated.lock:
                setattr(self.simulated.generators[role], name, value)
            self.touched = True
        else:
            try:
                knob.put(value)
            except (labctl.LabctlError, Unplugged):
                self.touched = True
                return
            if not in_run and role in GENERATORS and role not in self.foreign:
                self.set_by_user.append(setting)
        if in_run:
            self.attempt.changes.append((setting, len(self.attempt.events)))
            if not self.attempt.events and role == "digitizer":  # this may yet count as before the run
                self.attempt.integration = None

    def inject(self, fault):
        role, kind = fault.split(":")
        if self.closed or (role in self.foreign and kind != "dead"):
            return
        self.counts[f"step: {'lasting' if fault in LASTING_FAULTS else 'passing'} fault {self._when()}"] += 1
        self.faults.append(fault)
        if role in self.foreign:
            self.cable.unplugged.add(role)
        else:
            self.bench.rack.inject(fault)

    def replace_journal(self):
        """As a sync client does. Windows refuses it for a file that is open."""
        for journal in self.attempt.data.glob("*/journal.jsonl"):
            self.counts["step: journal replaced in mid-run"] += 1
            self.attempt.journal_replaced = True
            with contextlib.suppress(PermissionError):
                Path(shutil.copy2(journal, journal.with_name(".sync"))).replace(journal)

    def damage_a_line(self, share):
        """Of a copy of the last run. `share` says where, from 0 to 1."""
        if self.paused or not (self.attempt and (run := self.attempt.run()) and run.points > 1):
            return
        self.counts["step: damage a line"] += 1
        copy = Path(shutil.copytree(run.folder, self.folder / "damaged"))
        lines = (copy / "journal.jsonl").read_bytes().splitlines(keepends=True)
        line = lines[at := round(share * (len(lines) - 1))]
        lines[at] = line[:20] + bytes(16) + line[36:]
        (copy / "journal.jsonl").write_bytes(b"".join(lines))
        try:
            damaged = labctl.load_run(copy)
            is_point = any(uid.encode() in line for uid, _ in self.attempt.events.values())
            kept = len(self._rows(damaged))
            self.require(kept >= run.points - is_point, "5: a damaged line cost other lines", line[:60])
            self.require(damaged.simulated, "6: a damaged line unmarked a dry run", line[:60])
            self.require(re.search("damage", str(damaged.warnings)), "5: damage without a warning", line[:60])
        except labctl.LabctlError as error:
            self.require(False, "5: a damaged line cost the run", f"{line[:60]}: {error}")
        shutil.rmtree(copy)

    def move_rail(self, angle):
        if self.closed or self.paused or self.faults:
            return
        self.counts["step: move the rail by hand"] += 1
        error = self._call(lambda: self.bench.rail.set(angle).wait(HANG_SECONDS))
        refused = isinstance(error, labctl.InputError)
        self.require(refused != (KEEP_OUT[1] < angle < MAX_ANGLE), "3: a move was misjudged", repr(error))

    def close_bench(self, rf_on=False):
        if self.closed:
            return
        self.counts[f"step: close {self._when()}"] += 1
        for role in GENERATORS if rf_on and not self.faults else ():
            if role not in self.foreign:
                self._call(functools.partial(getattr(self.bench, role).output.put, True))
        error = self._call(self.bench.close)
        self.closed = True
        self.require(not error or self.faults, "1: closing failed", repr(error))
        if rf_on and not self.faults:
            self._check_safe("after the close")
        self._check_unsafe_is_told([*self.told, *self._words(error)])

    def use_closed_bench(self):
        self.close_bench()
        self.end("abort")
        self.counts["step: use a closed bench"] += 1
        bench, commands = self.bench, len(self.cable.log)
        stock = Attempt("scan", "up", 2, "", False, self.folder, None)
        uses = {
            "a sweep": lambda: labctl.sweep(bench, -2, 2, 2, data=self.folder / "closed"),
            "a plan": lambda: self.engine(angle_sweep(bench, -2, 2, 2)),
            "a guarded plan": lambda: self.engine(guarded(bench, self._stock_plan(stock, {}))),
            "the rail": lambda: bench.rail.set(1).wait(HANG_SECONDS),
        }
        if "lo" not in self.foreign:  # the user's own device stays theirs to use
            uses["the LO"] = lambda: bench.lo.output.put(True)
        self.attempt, self.upsets = None, []
        while self.tokens:
            self.engine.unsubscribe(self.tokens.pop())
        for name, use in uses.items():
            error = self._call(use)
            self.require(isinstance(error, labctl.LabctlError), f"1: a closed bench took {name}", repr(error))
        driven = [
            entry for entry in self.cable.log[commands:] if entry[1] != "stop" and entry[2] is not False
        ]
        self.require(not driven, "1: a closed bench drove a device", driven)

    def finish(self):
        try:
            self.end("abort")
            self.close_bench()
            self.check()
            self._check_process()
        finally:
            logging.getLogger("labctl").removeHandler(self)
            shutil.rmtree(self.folder, ignore_errors=True)

    def unfinished(self):
        """The latest of our sweeps that can be resumed."""
        for attempt in reversed(self.attempts):
            run = attempt.ours and not (attempt.md and attempt.md_as_keyword) and attempt.run()
            if run and attempt.ending != "complete" and len(attempt.events) < attempt.points:
                return attempt
        return None

    # Upsets that need the user's own engine. They are called on its event loop.

    def pause(self, deferred=False):
        async def request():
            if self.engine.state == "running":
                self.counts[f"step: {'deferred' if deferred else 'immediate'} pause"] += 1
                # request_pause() needs another thread, and would hit a different message each time.
                await self.engine._request_pause_coro(deferred)

        self.request = self.engine.loop.create_task(request())

    def suspend(self, meanwhile=(), early=False):
        """`meanwhile` is another upset, which comes before the wait if `early`, and else during it."""
        if self.run_is_closed or self.engine.state != "running":  # the request could outlive the plan
            return
        self.counts[f"step: suspension{f', and meanwhile {meanwhile[0]}' if meanwhile else ''}"] += 1

        def upset():
            if meanwhile:
                getattr(self, meanwhile[0])(*meanwhile[1:])

        def before():
            if early:
                upset()
            yield from bps.sleep(0.002)

        async def wait():
            self._check_safe("in a suspension")
            if not early:
                upset()
            await asyncio.sleep(0.005)
            self._check_safe("in a suspension")

        self.engine.request_suspend(wait, pre_plan=before)

    # Running

    def _open(self):
        self.cable, self.faults, self.set_by_user, self.light, self.targets = Cable(), [], [], [], []
        self.closed = self.touched = self.elsewhere = self.failed = False
        self.reported = set()  # generators that were left on, and named
        self.devices = foreign_devices(self.cable, self.foreign)
        self.seed += 1
        self.bench = labctl.open_bench("paper", OVERRIDES, sim=True, seed=self.seed, devices=self.devices)
        simulated = self.simulated = self.cable.simulated = self.bench.rack.bench
        self.servers = dict(self.bench.rack.servers)
        simulated.shutter_open = "shutter" not in self.foreign
        stage = simulated.stages["rail"]
        detector, move_to = simulated.detector, stage.move_to

        def watched_detector(time):
            self.light.append((time, self._ailments()))
            return detector(time)

        def watched_move(position):
            self.targets.append(position)
            move_to(position)

        simulated.detector, stage.move_to = watched_detector, watched_move

    def _make_ready(self):
        """See a paused plan to its end, and replace a bench that is closed or has failed."""
        self.go_on()
        self.go_on()  # a deferred pause may have been pending
        self.end("abort")  # a bench that is closed or at fault may refuse to go on
        if self.closed or self.failed:
            self.close_bench()
            self.check()
            self.counts["step: reopen"] += 1
            self._open()

    def _stock_plan(self, attempt, md):
        bench, frequency = self.bench, model().truth.frequency
        yield from bps.mv(bench.lo.frequency, frequency, bench.signal.frequency, frequency + BEAT)
        yield from bps.mv(bench.lo.power, model().levels["lo"], bench.signal.power, model().levels["signal"])
        for device in (bench.shutter, bench.lo, bench.signal):
            if device is not None:
                yield from bps.mv(device.output, True)
        if attempt.kind in ("scan", "motor scan"):
            rail = self.devices.get("rail", bench.rail) if attempt.kind == "motor scan" else bench.rail
            yield from bp.scan([bench.digitizer], rail, *ARCS[attempt.arc], attempt.points, md=md)
            return
        yield from bps.mv(bench.rail, 0)
        if attempt.kind == "count":
            yield from bp.count([bench.digitizer], attempt.points, md=md)
        else:
            yield from bp.scan([bench.digitizer], bench.signal.power, *STOCK_LEVELS, attempt.points, md=md)

    def _call(self, action):
        """Returns the error, if any."""
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True) as caught:
            try:
                action()
            except Exception as error:
                return error
            finally:
                self.told += [str(warning.message) for warning in caught]
        return None

    def _drive(self, action, upsets, *, own=True, ending="complete", may_refuse=False):
        attempt, already, commands = self.attempt, len(self.told), len(self.targets)
        self.in_own_engine, self.passed = own, [0, 0]
        self.upsets = [upset for upset in upsets if own or upset[2] not in ("pause", "suspend")]
        earlier, attempt.ending = attempt.ending, "running"
        error = self._call(action)
        self.upsets = []
        attempt.told += self.told[already:]
        if self.paused:
            attempt.ending = "paused"
            if not isinstance(error, RunEngineInterrupted):
                self._check_error(attempt, error)
        elif error is None or (isinstance(error, RunEngineInterrupted) and ending != "complete"):
            attempt.ending = ending
        elif may_refuse and isinstance(error, labctl.InputError):
            attempt.ending = earlier
        else:
            attempt.ending, self.failed = "failed", bool(self.faults)
            self._check_error(attempt, error)
        refused = isinstance(error, labctl.InputError)
        self.counts[f"outcome: {'refused' if refused else attempt.ending}"] += 1
        if not self.elsewhere:
            self._check_safe(f"when the plan is {attempt.ending}")
            failed = attempt.ending in ("failed", "complete") and not self.closed and not self.ending
            words = self._words(error)
            self._check_unsafe_is_told(words if failed and not refused else [*self.told, *words])
        self.require(not (self.closed and self.targets[commands:]), "1: a closed bench moved the rail")
        self._check_run(attempt, error)

    def _on_message(self, message):
        self.run_is_closed |= message.command == "close_run"
        if self.ending:
            self._check_rf("while a paused plan ends")
        self._advance()

    def _on_document(self, name, document):
        if name == "descriptor":
            self.streams[document["uid"]] = document["run_start"], document["name"]
        elif name in ("event", "event_page") and self.streams[document["descriptor"]][1] == "primary":
            taken = document["data"].get("digitizer_time", math.inf)
            nearest = min(reversed(self.light), key=lambda seen: abs(seen[0] - taken), default=(0, []))
            key = self.streams[document["descriptor"]][0], document["seq_num"]
            self.attempt.events[key] = document["uid"], [] if self.elsewhere else nearest[1]
            self.passed = [self.passed[0] + 1, 0]
            for upset in [u for u in self.upsets if u[2] not in ("pause", "suspend")]:
                if upset[0] == self.passed[0] and not (self.in_own_engine and upset[1]):
                    self._upset(upset)
        if not self.in_own_engine:
            self._advance(12)  # about so many messages make a document

    def _advance(self, messages=1):
        if self.upsets:
            self.passed[1] += messages
            for upset in [upset for upset in self.upsets if list(upset[:2]) < self.passed]:
                self._upset(upset)

    def _upset(self, upset):
        self.upsets.remove(upset)
        getattr(self, upset[2])(*upset[3:])

    def _when(self):
        running = self.attempt and self.attempt.ending == "running"
        return "in a pause" if self.paused else "in mid-run" if running else "between runs"

    # Ground truth

    def _is_dead(self, role):
        return role in self.cable.unplugged or "dead" in self.servers[role].wire_faults

    def _ailments(self):
        simulated = self.simulated
        found = [f"{role} is out of lock" for role, laser in simulated.lasers.items() if not laser.locked]
        for role, generator in simulated.generators.items():
            emulator = self.servers[role].emulator
            found += [f"{role} is off"] * (not generator.on)
            found += [f"{role} is unlocked or unlevelled"] * (emulator.unlocked or emulator.unlevelled)
        return found + ["the shutter is closed"] * (not simulated.shutter_open)

    def _integration(self):
        if "digitizer" in self.foreign:
            return None
        return self.bench.digitizer.window.get(), self.bench.digitizer.averages.get()

    @staticmethod
    def _recorded_integration(run):
        recorded = run.settings.get("digitizer", {})
        return (recorded["window"][0], recorded["averages"][0]) if "window" in recorded else None

    @staticmethod
    def _words(error):
        return [str(error), *getattr(error, "__notes__", ())] if error else []

    def _rows(self, run):
        if not run.points:
            return []
        with labctl.export(run, self.folder / "export.csv").open(newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(line for line in file if not line.startswith("#")))

    # The rules

    def check(self):
        """What holds between any two steps."""
        self._check_safe("between steps")
        for role, laser in self.simulated.lasers.items():
            self.require(laser.enabled and laser.lock_enabled, "3: a laser was turned off", role)
        commands = [entry for entry in self.cable.log if entry[0] == "coupling"]
        self.require(not commands, "3: a laser was given a command", commands)
        outside = [angle for angle in self.targets if not KEEP_OUT[1] <= angle <= MAX_ANGLE]
        self.require(not outside, "3: the rail was sent past a limit or into an arc", outside)

    def _check_rf(self, when):
        for role, generator in self.simulated.generators.items():
            self.require(not generator.on or self._is_dead(role), f"1: RF is on {when}", role)

    def _check_safe(self, when):
        self._check_rf(when)
        is_open = "shutter" in self.foreign and self.simulated.shutter_open
        self.require(not is_open, f"1: the shutter is open {when}")
        stage = self.simulated.stages["rail"]
        if stage.moving:
            self.simulated.clock.sleep(stage.speed / stage.acceleration)  # to brake
            self.require(not stage.moving, f"1: the rail moves {when}")

    def _check_unsafe_is_told(self, words):
        for role, generator in self.simulated.generators.items():
            if generator.on and self._is_dead(role) and role not in self.reported:
                told = any(f"NOT SAFE: {role}" in text for text in words)
                self.require(told, "1: RF was left on without a word", f"{role}: {words}")
                self.reported.add(role)

    def _check_error(self, attempt, error):
        """A run may fail only for a cause, and only with an error of labctl's or of the user's device."""
        cause = error
        while cause and not isinstance(cause, labctl.LabctlError | Unplugged):
            cause = cause.__cause__
        where = "".join(traceback.format_exception(error, limit=-3))
        self.require(cause or (attempt.md and attempt.md_as_keyword), "5: a run ended in a crash", where)
        no_flight = attempt.kind == "fly" and {"rail", "digitizer"} & set(self.foreign)
        bad_md = attempt.md and (attempt.md_as_keyword or re.search("[./]", attempt.md))
        if no_flight or bad_md or attempt.forbidden or attempt.journal_replaced:
            return
        if not (self.faults or self.touched or self.closed):
            starved = isinstance(error, labctl.InstrumentError) and re.search(
                "no reply|timed out", str(error)
            )
            self.counts["outcome: timed out on a busy machine"] += bool(starved)
            self.failed = True
            self.require(starved, "5: a run failed on a healthy bench", where)

    def _check_run(self, attempt, error):
        run, measured = attempt.run(), len(attempt.events)
        ended = attempt.ending in ("complete", "failed")
        if ended and attempt.ours and attempt.forbidden and not (self.faults or self.closed):
            refused = isinstance(error, labctl.InputError) and not run
            self.require(refused, "3: a forbidden sweep was not refused up front", repr(error))
        if ended and re.search("[./]", attempt.md) and not attempt.md_as_keyword:
            self.require(not run, "6: a key with a dot or a slash was not refused up front", repr(error))
        if run is None:
            self.require(not measured and attempt.ending != "complete", "5: a run was lost")
            return
        marked = run.simulated and (run.folder / "SIMULATED").exists()
        self.require(marked, "6: a dry run is not marked as one", attempt.md)
        stored = {document["uid"] for name, document in run.documents() if name == "event"}
        lost = [key[1] for key, (uid, _) in attempt.events.items() if uid not in stored]
        if lost and attempt.journal_replaced and attempt.ending == "failed" and len(lost) == 1:
            attempt.events = {key: seen for key, seen in attempt.events.items() if seen[0] in stored}
        elif not (attempt.journal_replaced and self.paused):  # the writer has yet to see it
            self.require(not lost and run.points == measured, "5: points were lost", f"{run.points}, {lost}")
        self._check_status(attempt, run)
        self._check_md(attempt, run)
        if run.points == len(attempt.events) > 0:
            self._check_points(attempt, run)

    def _check_status(self, attempt, run):
        whole = run.points >= attempt.points
        allowed = {
            "complete": {"complete"},
            "paused": {"running"},
            "failed": {"failed", "interrupted"},
            "stop": {"interrupted", "complete"} if not attempt.ours else {"interrupted"},
        }.get(attempt.ending, {"interrupted"})
        if whole:  # the run may have closed before the plan was cut short
            allowed = allowed | {"complete"}
        if attempt.ending != "complete" and (self.faults or self.closed or attempt.journal_replaced):
            allowed = allowed | {"failed"}
        if attempt.ending == "failed" and attempt.journal_replaced:
            allowed = allowed | {"killed"}
        detail = f"{run.status}, with {run.points} of {attempt.points} points"
        self.require(run.status in allowed, f"5: wrong status after '{attempt.ending}'", detail)
        self.require(whole or attempt.ending != "complete", "5: a finished run lacks points", detail)
        held = attempt.held = attempt.held or run
        self.require((held.points, held.status) == (run.points, run.status), "5: a loaded run went stale")

    def _check_md(self, attempt, run):
        key, start = attempt.md, run.metadata
        if not (key and run.points):
            return
        if attempt.md_as_keyword:
            self.require(key != "simulated", "6: points were taken under simulated=False")
        elif (attempt.kind, key) == ("adaptive", "angles"):  # it plans none, so the key is the user's
            self.require(
                HOSTILE_MD[key] in (start.get(key), start.get("user_md", {}).get(key)), "6: md was lost"
            )
        elif attempt.ours or key in ("simulated", "bench", "bench_origin", "instruments"):
            moved = start.get(key) != HOSTILE_MD[key] and start.get("user_md", {}).get(key) == HOSTILE_MD[key]
            self.require(moved, "6: a key of labctl's was not moved to user_md", key)
            self.require(key in str([*attempt.told, *run.warnings]), "6: a key was moved without a word", key)

    def _check_points(self, attempt, run):
        rows, in_run = self._rows(run), " ".join(run.warnings)
        if attempt.ours:
            self.require("lo_angle_deg" in rows[0], "6: a sweep is not read as one", attempt.md)
            if "lo_angle_deg" not in rows[0]:
                return
            numbers = [int(row["point"]) for row in rows]
            self.require(len(set(numbers)) == len(numbers), "5: a point is stored twice", numbers)
        for setting, count in attempt.changes:
            # A point may have been captured before the change, and before the first the plan sets all anew.
            scanned = (attempt.kind, setting) == ("level scan", "signal.power")  # set anew for each point
            if 0 < count < len(rows) - 1 and attempt.ending == "complete" and not scanned:
                flagged = all(row.get("flagged") == "1" for row in rows[count + 1 :])
                told = flagged or re.search(CHANGES[setting][1], in_run)
                self.require(told, "4: a change in mid-run left no warning", f"{setting}: {in_run}")
        for setting in attempt.overruled if attempt.ours else ():
            told = re.search(CHANGES[setting][1], " ".join([in_run, *attempt.told]))
            self.require(told, "4: a setting was overruled without a word", setting)
        # A stock plan may go on with what was set from outside, if the run says so.
        warned_from = [count for name, count in attempt.changes if re.search(CHANGES[name][1], in_run)]
        good = 0
        for index, (row, (_, ailments)) in enumerate(zip(rows, attempt.events.values(), strict=True)):
            if row.get("flagged", "0") == "0":
                good += 1
                self.require(not ailments, "4: a point of an unhealthy bench is stored as good", ailments)
                if attempt.ours:
                    self._check_our_point(attempt, index, row)
                elif not any(count <= index for count in warned_from):
                    self._check_stock_point(attempt, index, row)
        if attempt.ending != "paused":
            self.counts["outcome: good points checked"] += good
            self.counts["outcome: flagged points"] += len(rows) - good
        healthy = not (self.faults or self.touched or attempt.changes or len(run.parts) > 1)
        self.require(good == len(rows) or not healthy, "4: a point of a healthy bench is flagged")
        if attempt.ours:
            self._check_settings(attempt, run, rows)

    def _check_our_point(self, attempt, index, row):
        angle = float(row["lo_angle_deg"])
        if attempt.kind == "step":
            asked = np.linspace(*ARCS[attempt.arc], attempt.points)[int(row["point"])]
            self.require(abs(angle - asked) < 0.02, "4: a point is at the wrong angle", f"{angle}, {asked}")
        self._check_amplitude(float(row["amplitude_v"]), float(row["sigma_v"]), index, round(angle, 3))

    def _check_stock_point(self, attempt, index, row):
        angle, level = 0.0, None
        if attempt.kind == "level scan":
            level = np.linspace(*STOCK_LEVELS, attempt.points)[index]
        elif attempt.kind != "count":
            angle = np.linspace(*ARCS[attempt.arc], attempt.points)[index]
        foreign = "digitizer" in self.foreign
        keys = (
            ("my_digitizer_level", "my_digitizer_sigma")
            if foreign
            else ("digitizer_amplitude", "digitizer_sigma")
        )
        self._check_amplitude(*(float(row[key]) for key in keys), index, angle, level)

    def _check_amplitude(self, amplitude, sigma, index, angle, level=None):
        truth, _ = expected(angle, level)
        # Six sigma, and 1 % for the gain of a converter.
        right = abs(amplitude - truth) <= 6 * sigma + 0.01 * truth
        detail = f"row {index} at {angle:g} deg has {amplitude:.4g} +/- {sigma:.2g} V, not {truth:.4g} V"
        self.require(right, "4: a wrong point is stored as good", detail)

    def _check_settings(self, attempt, run, rows):
        for role in set(GENERATORS) - set(self.foreign):
            level = run.settings[role]["power"][0]
            self.require(
                abs(level - model().levels[role]) < 0.02, "4: the recorded level was not in force", role
            )
        if "digitizer" in self.foreign:
            return
        window, averages = recorded = self._recorded_integration(run)
        self.require(attempt.integration in (None, recorded), "4: window or averages did not hold", recorded)
        for row in rows:
            # The noise shows how long a point really took. Each change on offer alters it twofold or more.
            ratio = float(row["sigma_v"]) * math.sqrt(window * averages) / expected(0.0)[1]
            right = row["flagged"] == "1" or (
                NOISE[0] < ratio < NOISE[1] and int(row["averages"]) == averages
            )
            self.require(right, "4: a point was not taken with the recorded window and averages", ratio)

    def _check_process(self):
        end = time.monotonic() + Session.patience
        while (left := set(threading.enumerate()) - self.threads) and time.monotonic() < end:
            time.sleep(0.005)
        self.require(not left, "7: threads were left behind", sorted(thread.name for thread in left))
        if left:  # the campaign has failed, and need not wait so long again
            Session.patience = 0.3
        changed = [name for name, value in process_settings().items() if value != self.settings[name]]
        self.require(not changed, "7: a setting of the process was changed", changed)


def pick(rng, **weights):
    return rng.choices(list(weights), list(weights.values()))[0]


def some_action(rng, **weights):
    """The name of a method of `Session`, and its arguments."""
    match name := pick(rng, **weights):
        case "change":
            return name, rng.choice(list(CHANGES)), pick(rng, device=3, panel=1)
        case "inject":
            return name, rng.choice(PASSING_FAULTS + LASTING_FAULTS)
        case "pause":
            return name, rng.random() < 0.1  # Bluesky sleeps for 0.5 s at a deferred one
        case "suspend":
            meanwhile = some_action(rng, nothing=3, suspend=2, pause=2, change=1, inject=1)
            nested = meanwhile[:1] if meanwhile[:1] == ("suspend",) else meanwhile
            return name, nested, rng.random() < 0.5
        case "nothing":
            return ()
    return (name,)


def some_moment(rng):
    """A sweep sends about 90 messages before its first point, and 20 for each point."""
    points = rng.choice([0, 0, 1, 1, 1, 2, 2, 3])
    return points, rng.randrange(95) if not points else rng.choice([0, rng.randrange(22), rng.randrange(22)])


def some_upsets(rng, command=False):
    weights = {"change": 4, "inject": 5, "replace_journal": 0.7} | (
        {} if command else {"suspend": 7, "pause": 2}
    )
    count = rng.choice([0, 1, 1, 1, 2, 2, 3])
    return tuple((*some_moment(rng), *some_action(rng, **weights)) for _ in range(count))


def some_sweep(rng, *, ours=False, paused=False):
    """The arguments of `Session.sweep`."""
    kind = pick(rng, step=12, fly=5, adaptive=1)
    if not ours and rng.random() < 0.4:
        kind = rng.choice(["scan", "motor scan", "level scan", "count"])
    command = kind in PLANS and not paused and rng.random() < 0.4
    return {
        "route": "command" if command else "engine",
        "kind": kind,
        "arc": rng.choice(["up", "down"]),
        "points": rng.choice([3, 3, 4, 4, 5, 6]),
        "upsets": ((*some_moment(rng), *some_action(rng, pause=1)),) if paused else some_upsets(rng, command),
    }


class BenchMachine(RuleBasedStateMachine):
    """Hypothesis chooses the rules, and a seeded generator their details.

    Hypothesis's own draws favour the simplest values, and would put most pauses at one message. There are no
    preconditions, since a busy machine's timing would then change what it draws, which it takes for an error.
    """

    def __init__(self, counts, failures, sequences, seed):
        super().__init__()
        self.seed = seed
        self.counts, self.failures, self.session, self.script = counts, failures, None, []
        self.is_spare = counts["sequences"] >= sequences  # Hypothesis does not count those that it cuts short

    def do(self, step, *arguments, **keywords):
        if self.is_spare:
            return
        if step != "check":
            written = [*map(repr, arguments), *(f"{key}={value!r}" for key, value in keywords.items())]
            self.script.append(f"session.{step}({', '.join(written)})")
        try:
            getattr(self.session, step)(*arguments, **keywords)
        except Exception as error:
            self.session.require(False, f"crash: {type(error).__name__}", traceback.format_exc(-4))

    def maybe(self, **weights):
        if step := some_action(self.rng, **weights):
            self.do(*step)

    def have_a_pause(self, ours=False):
        if self.session and not self.session.paused:
            self.do("sweep", **some_sweep(self.rng, ours=ours, paused=True))

    @initialize(salt=st.integers(0, 2**32))
    def open_bench(self, salt):
        rng = self.rng = random.Random(f"{self.seed} {self.counts['sequences']} {salt}")
        foreign, seed = rng.sample(ROLES, rng.choice([0, 0, 0, 1, 2, 3, 6])), rng.randrange(1000)
        self.script.append(f"session = Session({foreign}, {seed})")
        if not self.is_spare:
            self.session = Session(foreign, seed, self.counts)

    @rule()
    def any_step(self):
        """Hypothesis favours the rule whose name comes first, so that one stands for the rich ones."""
        getattr(self, pick(self.rng, sweep=2, upset_and_sweep=1, pause_and_go_on=2, end_and_resume=3))()

    @rule()
    def sweep(self):
        self.do("sweep", **some_sweep(self.rng))
        if self.rng.random() < 0.5:
            self.do("damage_a_line", round(self.rng.random(), 2))

    @rule()
    def upset_and_sweep(self):
        self.maybe(change=2, inject=1)
        self.do("sweep", **some_sweep(self.rng))

    @rule()
    def ask_for_too_much(self):
        sweep = some_sweep(self.rng) | {"points": 3, "upsets": ()}
        if self.rng.random() < 0.6:
            route = pick(self.rng, engine=2, command=2, keyword=1)
            self.do("sweep", **sweep | {"route": route, "md": self.rng.choice([*HOSTILE_MD, "simulated"])})
        else:
            self.do("sweep", **sweep | {"arc": self.rng.choice(["past the limit", "through the arc"])})
            self.do("move_rail", self.rng.choice([3, 25, -17, -30]))

    @rule()
    def pause_and_go_on(self):
        self.have_a_pause()
        self.maybe(nothing=2, change=2, inject=1)
        self.do("go_on", some_upsets(self.rng))

    @rule()
    def end_and_resume(self):
        self.maybe(nothing=1, change=1)
        if self.session and not self.session.unfinished():
            self.have_a_pause(ours=self.rng.random() < 0.6)
        self.do("end", self.rng.choice(["abort", "stop", "halt"]))
        self.maybe(nothing=3, change=1, close_bench=1)
        self.do("resume_run", self.rng.random() < 0.4, some_upsets(self.rng, command=True))

    @rule()
    def close_bench(self):
        if self.rng.random() < 0.5:
            self.have_a_pause()
        self.do("close_bench", self.rng.random() < 0.5)
        self.maybe(go_on=1, use_closed_bench=1)

    @invariant()
    def the_rules_hold(self):
        self.do("check")

    def teardown(self):
        if self.session:
            self.do("finish")
            if len(self.script) > 2:  # more than the opening and the finish
                foreign = self.session.foreign
                self.counts.update(["sequences", *(f"bench: foreign {role}" for role in foreign)])
                self.counts["sequences that broke a rule"] += bool(self.session.broken)
                self.counts[f"bench: {'with foreign devices' if foreign else 'all ours'}"] += 1
            script = "\n".join(self.script)
            self.failures += [(rule, detail, script) for rule, detail in self.session.broken.items()]


def run_sequences(sequences, seed, before_each=lambda: None):
    """Returns how often each thing happened, and each broken rule with its detail and a script."""
    counts, failures = collections.Counter(), []

    @hypothesis.seed(seed)
    def machine():
        before_each()
        return BenchMachine(counts, failures, sequences, seed)

    options = hypothesis.settings(
        max_examples=sequences,
        stateful_step_count=STEPS,
        deadline=None,
        database=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    run_state_machine_as_test(machine, settings=options)
    return counts, failures


def describe(failures):
    """Each broken rule once, with the shortest sequence that broke it."""
    by_rule = collections.defaultdict(list)
    for name, detail, script in failures:
        by_rule[name].append((len(script), detail, script))
    return "\n".join(
        f"\nRule {name} (in {len(found)} sequences)\n{min(found)[1]}\n{min(found)[2]}"
        for name, found in sorted(by_rule.items())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in ("bluesky", "ophyd", "asyncio"):  # they log a traceback for each failure that they also raise
        logging.getLogger(name).addHandler(logging.NullHandler())
    began = time.monotonic()
    watchdog = functools.partial(faulthandler.dump_traceback_later, HANG_SECONDS, exit=True)
    counts, failures = run_sequences(arguments.sequences, arguments.seed, watchdog)
    faulthandler.cancel_dump_traceback_later()
    for name, count in sorted((+counts).items()):
        print(f"{count:7} {name}")
    print(describe(failures))
    failed = counts["sequences that broke a rule"]
    print(f"{failed} of {counts['sequences']} sequences broke a rule, in {time.monotonic() - began:.0f} s")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
