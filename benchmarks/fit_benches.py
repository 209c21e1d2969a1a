"""Error bars where the bench file states more than plane waves, and the truth differs from it a little.

python benchmarks/fit_benches.py [--cases 40] [NAME...]

The readings are the full theory's, with Rice noise. The signal is within 20 deg of the normal, and the length
and the density are within 5 % and 20 % of the bench file's.
"""

import argparse
import collections
import math
import zlib
from dataclasses import replace

import numpy as np
from fit_cases import ANGLES, measure, noise_at

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.benchfile.load import load_bench

SNR_DB = 40
BENCHES = {
    "reflection": ("paper", "reflection.amplitude=0.2"),
    "reflection_8_segments": ("paper", "reflection.amplitude=0.2", "cell.segments=8"),
    "lab_reflection": (
        "lab",
        "reflection.amplitude=0.2",
        "sim.reflection.amplitude=0.2",
        "reflection.phase=60deg",
    ),
    "lab": ("lab",),
    "lab_32_segments": ("lab", "cell.segments=32"),
}


def trial(name, seed):
    """The result, and the true values of its parameters."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    preset, *overrides = BENCHES[name]
    bench = load_bench(preset, overrides)
    true, angle = bench.truth().receiver(), rng.uniform(-20, 20)
    length, density = rng.uniform([0.95, 0.8], [1.05, 1.2]) * [true.cell.length, true.cell.density]
    cell = replace(true.cell, length=length, density=density)
    amplitude = beat_amplitude(replace(true, cell=cell), np.radians(ANGLES), math.radians(angle))
    sigma = np.full(ANGLES.size, noise_at(SNR_DB))
    pattern = Pattern(ANGLES, measure(rng, amplitude / amplitude.max(), sigma), sigma=sigma, averages=1)
    result = fit_pattern(pattern, frequency=true.frequency, segments=cell.segments, nominal=bench.receiver())
    pitch = {"pitch_m": cell.pitch} if cell.segments > 1 else {}
    return result, {"signal_angle_deg": angle, "length_m": length, **pitch}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("names", nargs="*", default=list(BENCHES))
    arguments = parser.parse_args()
    print("| Bench | Consistent (%) | Coverage (%) | RMS error / sigma |\n" + "|---" * 4 + "|")
    for name in arguments.names:
        consistent, covered, pulls = [], collections.defaultdict(list), collections.defaultdict(list)
        for seed in range(arguments.cases):
            result, truth = trial(name, seed)
            consistent.append(result.verdict == "consistent")
            for key, true in truth.items():
                if key in result.intervals:
                    covered[key].append(result.intervals[key][0] <= true <= result.intervals[key][1])
                if (estimate := result.parameters[key]).value is not None:
                    pulls[key].append((estimate.value - true) / estimate.sigma)
        cells = [
            name.replace("_", " "),
            f"{100 * np.mean(consistent):.0f}",
            ", ".join(f"{100 * np.mean(covered[key]):.0f}" for key in truth),
            ", ".join(
                f"{np.sqrt(np.mean(np.square(pulls[key]))):.2f}" if pulls[key] else "-" for key in truth
            ),
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
