"""The rules for a run: it fails only for a cause, and stores every point and nothing but the truth."""

import csv
import math
import re
import traceback

import numpy as np
from foreign_devices import Unplugged

import labctl
from sequences.scenario import ARCS, CHANGES, GENERATORS, HOSTILE_MD, STOCK_LEVELS, expected, model

NOISE = (0.7, 1.5)  # a point's sigma over the model's


class RunRules:
    """The part of `Session` that compares a stored run with its `Attempt`."""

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

    @staticmethod
    def _recorded_integration(run):
        recorded = run.settings.get("digitizer", {})
        return (recorded["window"][0], recorded["averages"][0]) if "window" in recorded else None

    def _rows(self, run):
        if not run.points:
            return []
        with labctl.export(run, self.folder / "export.csv").open(newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(line for line in file if not line.startswith("#")))
