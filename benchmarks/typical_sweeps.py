"""Dry runs of `typical`: their verdicts and error bars, and their wall time beside those of `lab`.

python benchmarks/typical_sweeps.py [--runs 40] [--repeats 5]

Each run has its own room, a signal within 20 deg of the normal and a length within 5 % of the bench file's.
"""

import argparse
import collections
import statistics
import tempfile

import numpy as np
from sweep_speed import seconds

import labctl


def trial(seed):
    rng = np.random.default_rng(seed)
    angle, length = rng.uniform(-20, 20), 0.16 * rng.uniform(0.95, 1.05)
    hidden = {"sim.signal.angle": angle, "sim.cell.length": f"{length} m"}
    with tempfile.TemporaryDirectory() as data:
        with labctl.open_bench("typical", hidden, sim=True, seed=seed) as bench:
            run = labctl.sweep(bench, data=data)
        result = labctl.fit(run).to_dict()
    truths = {"signal_angle_deg": angle, "length_m": length}
    covered = {}
    for name, truth in truths.items():
        low, high = result["intervals_95"][name]
        covered[name] = low <= truth <= high
    consistent = result["verdict"] == "consistent"
    if not (consistent and all(covered.values())):
        print(f"seed {seed}: {result['verdict']}, {truths}, {result['intervals_95']}", flush=True)
    return covered | {"consistent": consistent, "all three": consistent and all(covered.values())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--repeats", type=int, default=5)
    options, counts = parser.parse_args(), collections.Counter()
    for seed in range(options.runs):
        counts.update({name: int(held) for name, held in trial(seed).items()})
    for name, count in counts.items():
        print(f"{name}: {count} of {options.runs}")
    times = {"lab": [], "typical": []}
    for seed in range(options.repeats):
        for bench, taken in times.items():
            taken.append(
                seconds(["-m", "labctl", "sweep", "--sim", "--bench", bench, "--seed", str(seed)])[0]
            )
    if options.repeats:
        lab, typical = map(statistics.median, times.values())
        print(f"wall time: {typical:.1f} s against {lab:.1f} s for lab, {typical / lab:.2f}x")


if __name__ == "__main__":
    main()
