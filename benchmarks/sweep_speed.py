"""The whole `labctl sweep --sim` process beside a bare Bluesky scan: in all, and for each added point."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

FEW, MANY = 121, 1121
BARE_SCAN = """
import sys
from bluesky import RunEngine
from bluesky.plans import scan
from ophyd.sim import det, motor
RunEngine()(scan([det], motor, -60, 60, int(sys.argv[1])))
"""
COMMANDS = {
    "bare scan": ["-c", BARE_SCAN],
    "labctl": ["-m", "labctl", "sweep", "--sim", "--seed", "1", "--no-plot", "--points"],
}


def seconds(arguments):
    """Wall time and CPU time of one process."""
    with tempfile.TemporaryDirectory() as folder:
        began, used = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began, sum(os.times()[2:4]) - used


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    times = {(name, points): [] for points in (FEW, MANY) for name in COMMANDS}
    for _ in range(parser.parse_args().repeats):
        for (name, points), taken in times.items():
            taken.append(seconds([*COMMANDS[name], str(points)]))
    for column, clock in enumerate(("wall", "CPU")[: 1 + (os.name != "nt")]):
        median = {key: statistics.median(pair[column] for pair in taken) for key, taken in times.items()}
        bare, ours = (median[name, FEW] for name in COMMANDS)
        print(f"{clock}, {FEW} points: {ours:.2f} s against {bare:.2f} s, {ours / bare:.2f}x")
        bare, ours = (1e3 * (median[name, MANY] - median[name, FEW]) / (MANY - FEW) for name in COMMANDS)
        print(f"{clock}, each added point: {ours:.2f} ms against {bare:.2f} ms, {ours / bare:.2f}x")


if __name__ == "__main__":
    main()
