"""A user at a dry run: the steps of a sequence, which also replay one."""

import asyncio
import collections
import contextlib
import functools
import io
import logging
import math
import re
import shutil
import tempfile
import threading
import warnings
from pathlib import Path

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.run_engine import RunEngine, get_bluesky_event_loop
from bluesky.utils import DuringTask, RunEngineInterrupted
from foreign_devices import BEAT, Cable, Unplugged, foreign_devices

import labctl
from labctl.plans import angle_sweep, guarded
from sequences.bench_rules import BenchRules, process_settings
from sequences.run_rules import RunRules
from sequences.scenario import (
    ARCS,
    CHANGES,
    GENERATORS,
    HANG_SECONDS,
    HOSTILE_MD,
    KEEP_OUT,
    LASTING_FAULTS,
    MAX_ANGLE,
    OVERRIDES,
    PLANS,
    STOCK_LEVELS,
    Attempt,
    model,
)


class Session(BenchRules, RunRules, logging.Handler):
    """A user at a dry run. Each step notes in `broken` the rules that labctl broke.

    A step's `upsets` are tuples (points, messages, action, *arguments): the method `action` is called once
    so many more points and then so many messages have passed. In `labctl.sweep`, only documents can be seen.
    """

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
    def _words(error):
        return [str(error), *getattr(error, "__notes__", ())] if error else []
