"""Bench time of the three sweep modes, on the simulated bench with its instruments' latencies."""

import argparse
import math
import tempfile
from contextlib import contextmanager

import numpy as np

import labctl
from labctl.acquisition.engine import execute
from labctl.plans.sweeps.adaptive import adaptive_sweep
from labctl.plans.sweeps.fly import fly_sweep
from labctl.plans.sweeps.step import angle_sweep

START, STOP = -60.0, 60.0
ANGLE = "signal_angle_deg"


@contextmanager
def dry_run(plan, points, seed=0, segments=1, angle=0.0):
    """The bench file believes the signal to be at 0 deg."""
    hidden = {"cell.segments": segments, "sim.signal.angle": f"{angle} deg"}
    with (
        labctl.open_bench("paper", hidden, sim=True, seed=seed) as bench,
        tempfile.TemporaryDirectory() as data,
    ):
        yield bench, execute(bench, plan(bench, START, STOP, points), labctl.RunWriter(data))


def move_seconds(distance, speed, acceleration):
    if distance < speed**2 / acceleration:
        return 2 * math.sqrt(distance / acceleration)
    return distance / speed + speed / acceleration


def step_against_floor(points):
    """The floor goes to the start, then moves, settles and triggers the digitizer once for each point."""
    with dry_run(angle_sweep, points) as (bench, run):
        took, each = run.bench_seconds, float(np.median(np.diff(run.table()["clock"])))
        triggers = []
        for _ in range(5):
            began = bench.clock.now()
            bench.digitizer.trigger().wait()
            triggers.append(bench.clock.now() - began)
        rail, window = bench.config.instruments.rail, bench.config.instruments.digitizer.window
        ramps = (rail.speed, bench.rack.bench.stages["rail"].acceleration)
    move, trigger = move_seconds((STOP - START) / (points - 1), *ramps), min(triggers)
    motion = move_seconds(abs(START), *ramps) + (points - 1) * move
    floor = motion + points * (rail.settle + trigger)
    print(
        f"step, {points} points: {took:.1f} s, {took / floor:.3f} x the floor of {floor:.1f} s "
        f"({took / (floor - points * (trigger - window)):.3f} x if only the window counts as acquisition)\n"
        f"  a point takes {1e3 * each:.0f} ms: move {1e3 * move:.0f}, settle {1e3 * rail.settle:.0f}, "
        f"acquire {1e3 * trigger:.0f}, other {1e3 * (each - move - rail.settle - trigger):.0f}"
    )


def study(plan, points, segments, runs):
    """Mean seconds; and by parameter, the rms sigma from noise. Prints how honest the sigmas are."""
    size = "length_m" if segments == 1 else "pitch_m"
    seconds, fits, consistent = [], {ANGLE: [], size: []}, 0
    for seed in range(runs):
        angle = np.random.default_rng(seed).uniform(-45, 45)
        with dry_run(plan, points, seed, segments, angle) as (bench, run):
            result, cell = labctl.fit(run), bench.receiver.cell
            seconds.append(run.bench_seconds)
        consistent += result.verdict == "consistent"
        for name, true in ((ANGLE, angle), (size, cell.pitch if segments > 1 else cell.length)):
            fits[name].append((result.parameters[name].value - true, result.parameters[name].sigma_noise))
    print(
        f"{plan.__name__}, {segments} segments, {points} points: {np.mean(seconds):.1f} s, "
        f"{consistent} of {runs} consistent"
    )
    sigmas = {}
    for name, pairs in fits.items():
        errors, sigma = np.transpose(pairs)
        pulls, sigmas[name] = errors / sigma, math.sqrt(np.mean(sigma**2))
        print(
            f"  {name}: sigma {sigmas[name]:.3g}, rms error {math.sqrt(np.mean(errors**2)):.3g}, "
            f"pull {pulls.mean():+.2f} +/- {1 / math.sqrt(runs):.2f}, spread {pulls.std(ddof=1):.2f}"
        )
    return np.mean(seconds), sigmas


def fly_against_step(points, segments, runs):
    (step, step_sigmas), (fly, fly_sigmas) = (
        study(plan, points, segments, runs) for plan in (angle_sweep, fly_sweep)
    )
    ratios = ", ".join(f"{name} {fly_sigmas[name] / step_sigmas[name]:.2f}" for name in step_sigmas)
    print(f"fly is {step / fly:.2f} x as fast as step; its sigma over that of step: {ratios}")
    return step_sigmas[ANGLE]


def fly_speed_up(points):
    seconds = []
    for plan in (angle_sweep, fly_sweep):
        with dry_run(plan, points) as (_, run):
            seconds.append(run.bench_seconds)
    step, fly = seconds
    print(f"{points} points: step {step:.1f} s, fly {fly:.1f} s, {step / fly:.2f} x")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--only", choices=["step", "fly", "segments"])
    given = parser.parse_args()
    if given.only in (None, "step"):
        for points in (121, 361):
            step_against_floor(points)
    if given.only in (None, "fly"):
        fly_against_step(121, 1, given.runs)
        for points in (141, 241):  # until the bench's pace limits it, more points cost a flight no time
            fly_speed_up(points)
    if given.only in (None, "segments"):
        even = fly_against_step(361, 32, given.runs)
        _, sigmas = study(adaptive_sweep, 120, 32, given.runs)
        print(f"adaptive with 120 points has {sigmas[ANGLE] / even:.2f} x the sigma of step with 361")


if __name__ == "__main__":
    main()
