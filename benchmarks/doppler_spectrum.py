"""A 1001-point Doppler-averaged spectrum: labctl against rydiqule, in the same run."""

import math
import sys
import time
import timeit

import numpy as np
import rydiqule

from labctl.analysis.theory.atoms.master_equation import Drive, coherence
from labctl.analysis.theory.constants import BOLTZMANN
from labctl.analysis.theory.receiver import Atoms

LEAST_RATIO, MOST_DIFFERENCE = 2, 1e-6
MHZ = math.tau * 1e6
ATOMS, TEMPERATURE = Atoms("thermal"), 290.0
SCAN = np.linspace(-1, 1, 1001) * MHZ
EIT = Drive(5.7 * MHZ, 0.89 * MHZ, 20 * MHZ, coupling_detuning=50 * SCAN)
# The worst case: so far from resonance that nearly every point needs an eigenproblem of its own.
DOPPLER_PROFILE = Drive(5.7 * MHZ, 0.89 * MHZ, 20 * MHZ, probe_detuning=600 * SCAN)


def rydiqule_sensor(drive):
    """rydiqule counts in Mrad/s."""
    sensor = rydiqule.Sensor(4, vP=math.sqrt(2 * BOLTZMANN * TEMPERATURE / ATOMS.mass))
    wavenumbers = (math.tau / ATOMS.probe_wavelength, -math.tau / ATOMS.coupling_wavelength, 0)
    for level, (rabi, detuning, k) in enumerate(zip(drive[:3], drive[3:], wavenumbers, strict=True)):
        sensor.add_coupling(
            (level, level + 1), rabi_frequency=rabi / 1e6, detuning=detuning / 1e6, kvec=(k / 1e6, 0, 0)
        )
    for levels, rate in zip(((1, 0), (2, 1), (3, 0)), ATOMS.decay, strict=True):
        sensor.add_decoherence(levels, rate / 1e6)
    return sensor


def compare(name, drive):
    sensor = rydiqule_sensor(drive)
    solvers = (
        lambda: coherence(ATOMS, drive, TEMPERATURE),
        lambda: rydiqule.solve_doppler_analytic(sensor).rho_ij(1, 0),
    )
    ours, theirs = (solve() for solve in solvers)
    difference = np.abs(ours / theirs - 1).max()
    # In turns, so that a busy machine slows both.
    rounds = [[timeit.timeit(s, timer=time.process_time, number=1) for s in solvers] for _ in range(15)]
    our_time, their_time = np.min(rounds, axis=0)
    print(f"{name}. CPU time: labctl {1e3 * our_time:.1f} ms, rydiqule {1e3 * their_time:.1f} ms")
    print(f"  {their_time / our_time:.1f} times as fast; largest relative difference {difference:.1e}")
    return their_time / our_time, difference


def main():
    ratio, difference = compare("Coupling laser over 100 MHz", EIT)
    _, wide_difference = compare("Probe over 1.2 GHz", DOPPLER_PROFILE)
    return 0 if ratio >= LEAST_RATIO and max(difference, wide_difference) <= MOST_DIFFERENCE else 1


if __name__ == "__main__":
    sys.exit(main())
