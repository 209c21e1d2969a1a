"""Patterns that the theory does not give, measured in a room. None should pass as `consistent`.

python benchmarks/fit_impostors.py [--cases 12]
"""

import argparse
import collections
import zlib

import numpy as np
from fit_cases import ANGLES, FREQUENCY, WAVELENGTH, Cell, measure, noise_at
from fit_rooms import Room, pattern_in

import labctl

ROOMS = [Room(-30, 0.03, 0.1), Room(-20)]


def flat(rng, cell):
    return np.ones(ANGLES.size)


def gaussian(rng, cell):
    """As wide as the cell's own beam."""
    offset = np.sin(np.radians(ANGLES)) - np.sin(np.radians(cell.angle))
    return 2 ** (-2 * (offset * cell.length / (0.886 * WAVELENGTH)) ** 2)


def power_as_amplitude(rng, cell):
    return cell.plane() ** 2


def amplitude_as_power(rng, cell):
    return np.sqrt(cell.plane())


def stretched_angles(rng, cell):
    """The rail's readings are a fifth too large or too small."""
    return cell.plane(ANGLES / rng.choice([0.8, 1.2]))


def near_field(rng, cell):
    """The LO's horn stands at a tenth to a fifth of the far-field distance."""
    return cell.integral(lo_distance=rng.uniform(0.1, 0.2) * 2 * cell.length**2 / WAVELENGTH)


IMPOSTORS = {
    make.__name__: make
    for make in (flat, gaussian, power_as_amplitude, amplitude_as_power, stretched_angles, near_field)
}


def trial(name, room, snr_db, seed):
    """The room changes the impostor by as much as it would change the cell's true pattern."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), snr_db, seed])
    cell = Cell(rng.uniform(-25, 25), rng.uniform(0.12, 0.22))
    amplitude = np.abs(IMPOSTORS[name](rng, cell) + pattern_in(room, cell, rng) - cell.plane())
    sigma = np.full(ANGLES.size, noise_at(snr_db)) if seed % 2 else None
    pattern = labctl.Pattern(ANGLES, measure(rng, amplitude, noise_at(snr_db)), sigma=sigma)
    return labctl.fit(pattern, frequency=FREQUENCY)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=12)
    cases = parser.parse_args().cases
    print("| Pattern | Room | SNR (dB) | Consistent | Inconclusive | Inconsistent |\n" + "|---" * 6 + "|")
    for name in IMPOSTORS:
        for room in ROOMS:
            for snr_db in (25, 45):
                verdicts = collections.Counter(trial(name, room, snr_db, s).verdict for s in range(cases))
                counts = (verdicts[verdict] for verdict in ("consistent", "inconclusive", "inconsistent"))
                cells = [name.replace("_", " "), room.name, snr_db, *counts]
                print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
