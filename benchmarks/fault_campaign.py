"""Sweeps with random faults, and kills at random moments: is any point lost or wrong, and is RF off?"""

import argparse
import collections
import faulthandler
import functools
import logging
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import labctl
from labctl.analysis.demodulation import demodulate
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.devices.registry import driver_for, driver_names
from labctl.runs.sweep_data import columns
from labctl.sim.emulator import emulator_for
from labctl.sim.faults import WIRE_FAULTS

START, STOP, POINTS = -14, 14, 15
KILLED_POINTS = 150
HANG_SECONDS = 120
MODES = ("step", "step", "fly", "adaptive")
ROLES = ("lo", "signal", "rail", "probe", "coupling", "digitizer")
MOVES_BEFORE_THE_FIRST_POINT = 3  # the run-up to the beam, the beam, and the run-up to the start


def random_bench(rng):
    """Overrides for a bench of random drivers, and one to three faults for it."""
    drivers = {
        role: rng.choice([name for name in driver_names(role) if emulator_for(name)]) for role in ROLES
    }
    overrides = {"sim.signal.angle": "3 deg"}
    for role, driver in drivers.items():
        overrides |= {f"instruments.{role}.driver": driver, f"instruments.{role}.timeout": "0.3 s"}
        overrides[f"instruments.{role}.address"] = f"a box for {role}"
    overrides["instruments.digitizer.timeout"] = "1 s"  # its emulator computes, on a machine that may be busy
    if not driver_for("digitizer", drivers["digitizer"]).reads_dc:
        overrides["instruments.digitizer.dc_block"] = True
    faults = []
    for _ in range(rng.randint(1, 3)):
        role = rng.choice([*ROLES, "rail", "digitizer"])
        kind = rng.choice([*WIRE_FAULTS, *emulator_for(drivers[role]).faults * 2])
        faults.append(("disk", "full") if rng.random() < 0.03 else (role, kind))
    return overrides, faults


def wrong_points(run, bench, count):
    """The points stored as good that are not what the model gives at the angle that was asked for."""
    if not run.points:
        return []
    table, simulated = columns(run), bench.rack.bench
    stepped = run.metadata["mode"] == "step"  # the other modes choose their own angles
    asked = np.linspace(START, STOP, count)[table["point"]] if stepped else table["lo_angle_deg"]
    truth = simulated.detector_gain * beat_amplitude(simulated.truth, lo_angle=np.radians(asked))
    # Six sigma, and 1 % for the gain of a converter.
    wrong = ~(abs(table["amplitude_v"] - truth) <= 6 * table["sigma_v"] + 0.01 * truth)
    wrong |= abs(table["lo_angle_deg"] - asked) > 0.02
    return table["point"][wrong & ~table["flagged"]].tolist()


def faulty_sweep(seed, data):
    """Returns how the sweep ended, and what it did wrong."""
    rng = random.Random(seed)
    overrides, faults = random_bench(rng)
    can_fly = driver_for("digitizer", overrides["instruments.digitizer.driver"]).can_fly
    mode = rng.choice([mode for mode in MODES if can_fly or mode != "fly"])
    sweep = functools.partial(labctl.sweep, start=START, stop=STOP, points=POINTS, mode=mode)
    with labctl.open_bench("paper", overrides, sim=True, seed=seed) as bench:
        duration = sweep(bench, data=data / "undisturbed").bench_seconds
    overrides["sim.faults"] = [f"{role}:{kind}@{rng.uniform(0, duration):.3f}" for role, kind in faults]
    finished, failures, ending = [], [], "completed"

    def witness(name, document):
        is_primary = name == "descriptor" and document["name"] == "primary"
        if is_primary or (name == "event" and document["descriptor"] in finished[:1]):
            finished.append(document["uid"])

    with labctl.open_bench("paper", overrides, sim=True, seed=seed) as bench:
        try:
            sweep(bench, data=data, callbacks=[witness])
        except (labctl.InstrumentError, labctl.StorageError) as error:
            ending = "stopped"
            if not any(role in str(error) or role == "disk" for role, _ in faults):
                failures.append(f"the message names no faulty instrument: {error}")
        for role, generator in bench.rack.bench.generators.items():
            if generator.on and (role, "dead") not in faults:
                failures.append(f"{role} was left on")
            if generator.on and not any(f"NOT SAFE: {role}" in line for line in bench.unsafe):
                failures.append(f"{role} was left on without a word")
        if ("rail", "dead") not in faults:
            bench.clock.sleep(0.2)  # to brake
            failures += ["the rail was left moving"] * bench.rack.bench.stages["rail"].moving
        runs = [run for run in labctl.list_runs(data) if run.folder.joinpath("journal.jsonl").stat().st_size]
        for run in runs:
            if lost := set(finished[1:]) - {event["uid"] for event in run.events()}:
                failures.append(f"{len(lost)} points were lost")
            if ending == "stopped" and run.status != "complete":
                run = labctl.resume(run)
            failures += _check_whole(run, bench, POINTS)
    return ending, [f"seed {seed}, {overrides['sim.faults']}: {failure}" for failure in failures]


def killed_sweep(seed, data, points=KILLED_POINTS):
    """Kills a sweep that stores waveforms. The wire log, not the run, says how far it had come."""
    rng, log = random.Random(seed), data / "wire.log"
    arguments = ["--start", START, "--stop", STOP, "--points", points, "--seed", seed]
    arguments += ["--sim", "--bench", "paper", "--waveforms", "--no-plot", "--data", data, "--wire-log", log]

    def points_finished():
        # A point is checked and stored while the horn moves on, and is finished once the next is captured.
        *moves, since = log.read_text().split("move abs") if log.exists() else [""]
        return len(moves) - MOVES_BEFORE_THE_FIRST_POINT - 2 + ("DATA?" in since.upper())

    with subprocess.Popen([sys.executable, "-m", "labctl", "sweep", *map(str, arguments)]) as process:
        wanted = rng.randint(0, points // 2)
        while points_finished() <= wanted and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
    run = labctl.load_run("last", data)
    ending, failures = run.status, []
    if run.points < points_finished():
        failures.append(f"{points_finished() - run.points} points were lost")
    if run.status != "complete":
        run = labctl.resume(run)
    with labctl.open_bench("paper", sim=True) as bench:
        failures += _check_whole(run, bench, points)
    table = run.table()
    for row in range(run.points):
        [volts] = run.waveform(row)
        again = demodulate(volts, table["waveform_interval"][row], table["digitizer_frequency"][row])
        if not abs(again.amplitude - table["digitizer_amplitude"][row]) < 0.1 * again.sigma:
            failures.append(f"the waveform of row {row} is not that of its point")
    return ending, [f"seed {seed}: {failure}" for failure in failures]


def _check_whole(run, bench, count):
    failures = [f"point {point} is wrong" for point in wrong_points(run, bench, count)]
    if sorted(columns(run)["point"]) != list(range(count)):
        failures.append("the finished run does not hold each angle once")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=500)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("labctl").addHandler(logging.NullHandler())
    failed = False
    for trial, count in ((faulty_sweep, arguments.sweeps), (killed_sweep, arguments.kills)):
        endings, failures = collections.Counter(), []
        for seed in range(arguments.first_seed, arguments.first_seed + count):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
            with tempfile.TemporaryDirectory() as folder:
                try:
                    ending, found = trial(seed, Path(folder))
                except Exception as error:
                    ending, found = "crashed", [f"seed {seed}: {error!r}"]
            endings[ending] += 1
            failures += found
            for failure in found:
                print(failure, flush=True)
        print(f"{trial.__name__}: {dict(endings)}, {len(failures)} failures")
        failed |= bool(failures)
    return failed


if __name__ == "__main__":
    sys.exit(main())
