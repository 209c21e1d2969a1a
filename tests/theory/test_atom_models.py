"""The master equation against rydiqule, textbook limits, and the equation written out as matrices."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from labctl.analysis.theory.atoms.attenuation import attenuation_and_slope, cross_section, dynamic_slope
from labctl.analysis.theory.atoms.cross_sections import EXACT, Quantity, by_probe
from labctl.analysis.theory.atoms.doppler import maxwell_average
from labctl.analysis.theory.atoms.master_equation import Drive, coherence, modulation_response
from labctl.analysis.theory.constants import BOLTZMANN, HBAR, PERMITTIVITY
from labctl.analysis.theory.receiver import Atoms, Receiver

MHZ = math.tau * 1e6
THERMAL = Atoms("thermal")
DETUNED = Drive(*np.array([4, 3, 5, 1, -2, 0.5]) * MHZ)
SHORT_LIVED = replace(THERMAL, decay=(5.2 * MHZ, 0.8 * MHZ, 0.5 * MHZ))


def speed_of(atoms, temperature):
    return math.sqrt(2 * BOLTZMANN * temperature / atoms.mass)


def moving(atoms, drive, velocity):
    return drive._replace(
        probe_detuning=drive.probe_detuning - math.tau * velocity / atoms.probe_wavelength,
        coupling_detuning=drive.coupling_detuning + math.tau * velocity / atoms.coupling_wavelength,
    )


def by_rydiqule(atoms, drive, temperature):
    rydiqule = pytest.importorskip("rydiqule", reason="rydiqule is not installed")
    sensor = rydiqule.Sensor(4, vP=speed_of(atoms, temperature) or None)
    wavenumbers = (math.tau / atoms.probe_wavelength, -math.tau / atoms.coupling_wavelength, 0)
    for level, (rabi, detuning, k) in enumerate(zip(drive[:3], drive[3:], wavenumbers, strict=True)):
        sensor.add_coupling(
            (level, level + 1), rabi_frequency=rabi / 1e6, detuning=detuning / 1e6, kvec=(k / 1e6, 0, 0)
        )
    for levels, rate in zip(((1, 0), (2, 1), (3, 0)), atoms.decay, strict=True):
        sensor.add_decoherence(levels, rate / 1e6)
    sensor.add_transit_broadening(atoms.transit / 1e6)
    solve = rydiqule.solve_doppler_analytic if temperature else rydiqule.solve_steady_state
    return solve(sensor).rho_ij(1, 0)


@pytest.mark.parametrize("seed", range(30))
def test_doppler_average_agrees_with_rydiqule(seed):
    random = np.random.default_rng(seed)
    drive = Drive(*10 ** random.uniform(-1, 1.5, 3) * MHZ, *random.normal(0, 15, 3) * MHZ)
    decay = tuple(10 ** random.uniform([0, -3, -3], [1, -1, -1]) * MHZ)
    atoms = replace(THERMAL, decay=decay, transit=seed % 2 * random.uniform(0, 0.3) * MHZ)
    drive = drive._replace(rf=0.0) if seed % 5 == 0 else drive
    # rydiqule 2.1.3 cannot average a single point under numpy 2.4, so each case is a scan of two.
    drive = drive._replace(probe_detuning=drive.probe_detuning * np.array([1, -0.5]))
    temperature = 0 if seed % 7 == 0 else random.uniform(1, 400)
    expected = by_rydiqule(atoms, drive, temperature)
    assert coherence(atoms, drive, temperature) == pytest.approx(expected, rel=1e-6)


def test_a_spectrum_agrees_with_rydiqule():
    drive = Drive(5.7 * MHZ, 0.89 * MHZ, 20 * MHZ, coupling_detuning=np.linspace(-50, 50, 301) * MHZ)
    assert coherence(THERMAL, drive, 290) == pytest.approx(by_rydiqule(THERMAL, drive, 290), rel=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_a_long_scan_equals_its_points_solved_alone(seed):
    random = np.random.default_rng(seed)
    drive = Drive(*10 ** random.uniform(-2, 1.5, 3) * MHZ, *random.normal(0, 15, 3) * MHZ)
    drive = drive._replace(rf=0.0) if seed % 5 == 0 else drive
    atoms = replace(THERMAL, coupling_wavelength=852e-9) if seed % 7 == 0 else THERMAL
    name = Drive._fields[3 + seed % 3]
    scan = random.uniform(-1, 1, 333) * 10 ** random.uniform(0, 2.7) * MHZ  # in no order
    whole = coherence(atoms, drive._replace(**{name: scan}), 290)
    assert whole[::5] == pytest.approx(
        coherence(atoms, drive._replace(**{name: scan[::5]}), 290), rel=1e-7, abs=0
    )


def test_an_eit_scan_needs_few_eigenproblems(monkeypatch):
    solved, eig = [], np.linalg.eig
    monkeypatch.setattr(np.linalg, "eig", lambda matrices: solved.append(len(matrices)) or eig(matrices))
    coherence(THERMAL, Drive(5.7 * MHZ, 3 * MHZ, MHZ, 0, np.linspace(-30, 30, 1001) * MHZ), 290)
    assert 0 < sum(solved) < 100


@pytest.mark.parametrize(
    ("atoms", "drive"),
    [
        (replace(SHORT_LIVED, decay=(5.2 * MHZ, MHZ, MHZ)), Drive(4 * MHZ, 0.0, 0.0)),
        (replace(SHORT_LIVED, decay=(5.2 * MHZ, MHZ, MHZ)), Drive(4 * MHZ, 3 * MHZ, 0.0)),
        # With a weak probe, 3 and 4 have an exceptional point at an RF of half their decays' difference.
        (SHORT_LIVED, Drive(1e-4 * MHZ, 1e-3 * MHZ, 0.15 * MHZ)),
        (replace(SHORT_LIVED, coupling_wavelength=852e-9), DETUNED),
        (replace(SHORT_LIVED, dephasing=0.3 * MHZ, transit=0.1 * MHZ), DETUNED),
    ],
)
def test_doppler_average_where_eigenvalues_coincide(atoms, drive):
    steps = np.linspace(-6, 6, 1501)  # a cold vapor, whose lines this grid resolves
    at_rest = coherence(atoms, moving(atoms, drive, steps * speed_of(atoms, 0.3)), 0)
    expected = np.trapezoid(at_rest * np.exp(-(steps**2)), steps) / math.sqrt(math.pi)
    assert coherence(atoms, drive, 0.3) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_maxwell_average_of_a_jordan_block(size):
    rotation = np.kron(np.eye(size), [[0.5, -3], [3, 0.5]]) + np.eye(2 * size, k=2)
    source = np.ones(2 * size)

    def integrand(t):
        return (
            np.linalg.solve(np.eye(2 * size) + t * rotation, source)[0]
            * math.exp(-t * t)
            / math.sqrt(math.pi)
        )

    mean = maxwell_average(np.eye(2 * size)[None], source[None], rotation, [0])
    assert mean[0, 0] == pytest.approx(quad(integrand, -8, 8, points=[0])[0], rel=1e-8)


def test_weak_probe_at_rest_has_the_textbook_cross_section():
    wavenumber = math.tau / THERMAL.probe_wavelength
    dipole = math.sqrt(3 * math.pi * PERMITTIVITY * HBAR * THERMAL.decay[0] / wavenumber**3)
    atoms = replace(THERMAL, probe_dipole=dipole, ground_share=1)
    expected = 3 * atoms.probe_wavelength**2 / math.tau
    assert cross_section(atoms, Drive(0.0, 0.0, 0.0), 0) == pytest.approx(expected, rel=1e-9, abs=0)


def test_dephasing_widens_the_transparency_as_the_textbook_says():
    atoms, probe, coupling = replace(THERMAL, dephasing=0.2 * MHZ), 1e-5 * MHZ, 2 * MHZ
    rydberg = atoms.decay[1] / 2 + atoms.dephasing
    expected = 0.5j * probe / (atoms.decay[0] / 2 + coupling**2 / 4 / rydberg)
    assert coherence(atoms, Drive(probe, coupling, 0.0), 0) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("coupling", [0.0, 0.89 * MHZ])
def test_the_closed_form_of_paper_atoms_solves_the_master_equation(coupling):
    drive = Drive(5.7 * MHZ, coupling, np.array([0, 0.1, 0.639, 30]) * MHZ)
    solved = cross_section(Atoms(), drive._replace(probe_detuning=np.zeros(1)), 290)
    assert cross_section(Atoms(), drive, 290) == pytest.approx(solved, rel=1e-8, abs=1e-24)


def test_sideband_response_matches_the_master_equation_in_time():
    probe, coupling, rf, *detunings = np.array(DETUNED) / MHZ
    decay, beat, signal = np.array([0, *SHORT_LIVED.decay]) / MHZ, 0.7, 1e-3

    def change(time, flat):
        rho = flat.reshape(4, 4)
        lower = np.diag([probe, coupling, rf + signal * np.exp(1j * beat * time)], -1) / 2
        hamiltonian = lower + lower.conj().T - np.diag(np.cumsum([0, *detunings]))
        lost = decay * rho.diagonal()
        relaxation = np.diag([lost[1] + lost[3], lost[2], 0, 0]) - (decay[:, None] + decay) * rho / 2
        return (-1j * (hamiltonian @ rho - rho @ hamiltonian) + relaxation).ravel()

    times = math.tau / beat * (5 + np.arange(16) / 16)
    start = np.diag([1, 0, 0, 0j]).ravel()
    history = solve_ivp(change, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-12).y
    expected = 2 * np.mean(history[1].imag * np.exp(-1j * beat * times)) / (signal * MHZ)
    assert modulation_response(SHORT_LIVED, DETUNED, 0, beat * 1e6)[0] == pytest.approx(
        expected, rel=1e-4, abs=0
    )


def test_thermal_sideband_response_is_the_mean_over_velocities():
    steps = np.linspace(-5, 5, 201)
    drives = [moving(SHORT_LIVED, DETUNED, step * speed_of(SHORT_LIVED, 0.03)) for step in steps]
    at_rest = np.array([modulation_response(SHORT_LIVED, drive, 0, 3e5)[0] for drive in drives])
    expected = np.trapezoid(at_rest * np.exp(-(steps**2)), steps) / math.sqrt(math.pi)
    assert modulation_response(SHORT_LIVED, DETUNED, 0.03, 3e5)[0] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("model", ["paper", "thermal"])
def test_a_slow_beat_meets_the_steady_slope(model):
    receiver = Receiver(atoms=Atoms(model))
    assert dynamic_slope(receiver, 0) == pytest.approx(attenuation_and_slope(receiver)[1], rel=1e-6, abs=0)


@pytest.mark.parametrize(("lowest_mhz", "detuning_mhz"), [(0, 0), (10, 10)])
def test_the_table_matches_direct_solutions(lowest_mhz, detuning_mhz):
    random = np.random.default_rng(1)
    rf, probe = random.uniform(lowest_mhz, 30, 50) * MHZ, random.uniform(3, 6, 50) * MHZ
    drive = Drive(probe, 3 * MHZ, rf, coupling_detuning=detuning_mhz * MHZ)
    ray = drive._replace(probe=[6 * MHZ], coupling=[3 * MHZ])
    [[tabulated]] = by_probe(Quantity(THERMAL, 290, EXACT), ray, [3 * MHZ])(probe[None])
    assert tabulated == pytest.approx(cross_section(THERMAL, drive, 290), rel=1e-6, abs=0)
