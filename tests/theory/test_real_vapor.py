"""Broadening, Gaussian beams, lag, laser noise, hyperfine lines and blackbody against reference values."""

import cmath
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from labctl.analysis.fitting import fit_pattern
from labctl.analysis.pattern import Pattern
from labctl.analysis.theory.atoms import beams
from labctl.analysis.theory.atoms.attenuation import beat_response, cross_section, side_cross_section
from labctl.analysis.theory.atoms.master_equation import Drive, coherence, modulation_response
from labctl.analysis.theory.response.aperture import background, beat_phasor, squint, transmission_slope
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.benchfile.load import load_bench

REFERENCE = json.loads(Path(__file__).with_name("real_vapor.json").read_text("utf-8"))
MHZ = math.tau * 1e6
PLANE = {"lo.distance": "inf", "signal.distance": "inf"}
KEYS = {
    "transit_hz": "atoms.transit",
    "common_dephasing_hz": "atoms.dephasing",
    "own_dephasing_hz": "atoms.own_dephasing",
    "probe_rabi_on_axis_hz": "probe.rabi_frequency",
    "coupling_rabi_on_axis_hz": "coupling.rabi_frequency",
    "coupling_linewidth_hz": "coupling.linewidth",
    "coupling_detuning_hz": "coupling.detuning",
    "beat_hz": "signal.beat_frequency",
}
JING = {
    "atoms.model": "thermal",
    "atoms.depletion": True,
    "cell.length": "5 cm",
    "cell.temperature": "298 K",
    "coupling.rabi_frequency": "0.97 MHz",
    "lo.field": "424 mV/m",
}


def bench_of(row, preset="lab", **more):
    keys = {KEYS[name]: f"{value} Hz" for name, value in row.items() if name in KEYS}
    if "lo_field_v_per_m" in row:
        keys["lo.field"] = f"{row['lo_field_v_per_m']} V/m"
    return load_bench(preset, PLANE | keys | more).receiver()


def lagging(receiver, lag=True):
    return replace(receiver, atoms=replace(receiver.atoms, lag=lag))


def passed(receiver):
    return background(receiver).dc / receiver.input_current


@pytest.mark.parametrize("row", REFERENCE["broadening"])
def test_transit_and_both_dephasings(row):
    receiver = bench_of(row)
    assert passed(receiver) == pytest.approx(row["transmission"], rel=1e-4)
    assert transmission_slope(receiver) == pytest.approx(row["slope_per_v_per_m"], rel=1e-3)


@pytest.mark.parametrize("row", REFERENCE["gaussian_beams"])
def test_gaussian_beams(row):
    receiver = bench_of(row, **{"probe.diameter": "2 mm", "coupling.diameter": "2 mm"})
    assert passed(receiver) == pytest.approx(row["transmission"], rel=1e-3)
    assert transmission_slope(receiver) == pytest.approx(row["slope_per_v_per_m"], rel=5e-3)


@pytest.mark.parametrize("coupling", ["0.6 mm", "2 mm"])
def test_a_few_rings_and_coarse_tables_match_many_flat_beams(coupling):
    receiver = load_bench(
        "typical", PLANE | {"coupling.diameter": coupling, "cell.length": "5 cm"}
    ).receiver()
    light, slope = passed(receiver), transmission_slope(receiver)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    rings = (nodes + 1) / 2
    falloff = (receiver.probe.diameter / receiver.coupling.diameter) ** 2
    flat = [
        replace(
            receiver,
            probe=replace(receiver.probe, rabi=receiver.probe.rabi * ring, diameter=None),
            coupling=replace(receiver.coupling, rabi=receiver.coupling.rabi * ring**falloff, diameter=None),
        )
        for ring in rings
    ]
    sums = (rings * weights) @ np.array([(passed(each), transmission_slope(each)) for each in flat])
    assert (light, slope) == pytest.approx(tuple(sums), rel=3e-3)


def test_a_flat_probe_meets_half_the_coupling_beams_peak_intensity():
    receiver = load_bench("lab", {"coupling.diameter": "2 mm", "coupling.power": "34 mW"}).receiver()
    assert beams.rays(receiver).coupling == pytest.approx([0.96546 * MHZ / math.sqrt(2)], rel=1e-4)


@pytest.mark.parametrize("row", REFERENCE["laser_frequency_noise"])
def test_laser_frequency_noise(row):
    receiver = bench_of(row)
    slope, noise = transmission_slope(receiver), math.sqrt(2 * background(receiver).laser_density)
    assert slope == pytest.approx(row["slope_per_v_per_m"], rel=1e-3)
    by_hertz = noise / receiver.input_current / math.sqrt(row["coupling_linewidth_hz"] / math.pi)
    assert by_hertz == pytest.approx(row["transmission_slope_per_hz"], rel=2e-3)
    field = noise / receiver.input_current / abs(slope) * 1e7
    assert field == pytest.approx(row["field_noise_nv_per_cm_per_sqrt_hz"], rel=2e-3)


def test_the_probes_noise_passes_the_cell_as_its_steady_state_says():
    quiet = bench_of({"transit_hz": 35e3}, **{"probe.detuning": "1 MHz"})

    def with_probe(**changes):
        return replace(quiet, probe=replace(quiet.probe, **changes))

    up, down = (passed(with_probe(detuning=MHZ * (1 + step))) for step in (1e-3, -1e-3))
    expected = (quiet.input_current * (up - down) / 2e3) ** 2 * 1e5 / math.pi / 2
    assert background(with_probe(linewidth=1e5)).laser_density == pytest.approx(expected, rel=2e-3, abs=0)
    up, down = (power * passed(with_probe(rabi=quiet.probe.rabi * power**0.5)) for power in (1.001, 0.999))
    expected = (quiet.input_current * (up - down) / 2e-3) ** 2 * 1e-14 / 2
    noise = background(with_probe(intensity_noise=1e-14)).laser_density
    assert noise == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("row", "preset", "keys", "tolerance"),
    [(row, "lab", {}, REFERENCE["lag"]["tolerance_db"]) for row in REFERENCE["lag"]["test_bench"]]
    + [(row, "paper", JING, 0.5) for row in REFERENCE["lag"]["jing_flat_beams"]["rows"]],
)  # On Jing's opaque cell the reference is 0.4 dB from the converged value, which the next test holds.
def test_lag_along_the_cell(row, preset, keys, tolerance):
    receiver = bench_of(row, preset, **keys)
    ratio = transmission_slope(lagging(receiver)) / transmission_slope(receiver)
    assert 20 * math.log10(abs(ratio)) == pytest.approx(row["through_cell_db"], abs=tolerance)
    assert math.degrees(cmath.phase(ratio)) == pytest.approx(
        row["through_cell_phase_deg"], abs=10 * tolerance
    )
    entrance = 20 * math.log10(beat_response(receiver, row["beat_hz"]))
    assert entrance == pytest.approx(row["entrance_db"], abs=tolerance)


def test_lag_in_an_opaque_cell_matches_an_adaptive_march():
    receiver = bench_of({"beat_hz": 150e3}, "paper", **JING)
    atoms, density = receiver.atoms, receiver.cell.density

    def slopes(_, state):
        probe, swings = state[0].real, state[1:]
        drive = Drive(probe, receiver.coupling.rabi, receiver.lo_rabi)
        absorbed = coherence(atoms, drive, 298).imag
        strength = density * cross_section(atoms, drive, 298) * probe / (2 * absorbed)
        by_rf, by_probe, *_ = modulation_response(atoms, drive, 298, [1, 150e3])
        return -strength * np.array([absorbed, *(by_rf + by_probe * swings)])

    start = np.array([receiver.probe.rabi * math.sqrt(0.995), 0, 0], dtype=complex)
    _, slow, fast = solve_ivp(slopes, (0, 0.05), start, rtol=1e-6, atol=1e-9).y[:, -1]
    ratio = transmission_slope(lagging(receiver)) / transmission_slope(receiver)
    assert ratio == pytest.approx(fast / slow, rel=2e-3)


@pytest.mark.parametrize("coupling", [0.0, MHZ])
def test_slow_modulations_give_the_steady_states_derivatives(coupling):
    atoms, drive = load_bench("typical").receiver().atoms, Drive(5 * MHZ, coupling, 4 * MHZ, MHZ, -2 * MHZ)
    step, expected = 1e-4 * MHZ, []
    for name in ("rf", "probe", "probe_detuning", "coupling_detuning"):
        ends = drive._replace(**{name: getattr(drive, name) + np.array([-step, step])})
        expected.append(np.diff(coherence(atoms, ends, 290).imag)[0] / (2 * step))
    for frequency in (0, 0.01):
        response = modulation_response(atoms, drive, 290, frequency)
        assert response == pytest.approx(expected, rel=1e-5, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(("angle", "beat"), [(0, 1e5), (15.6, 1e5), (25, -1e5)])
def test_the_dry_runs_beat_and_noise_are_the_predicted_ones(angle, beat):
    receiver = load_bench("typical", {"lo.angle": angle, "signal.field": "0.1 mV/m"}).receiver()
    receiver = replace(receiver, beat_frequency=beat)
    current, noise = photocurrent(receiver), background(receiver)
    assert current.harmonics[1] == pytest.approx(complex(beat_phasor(receiver)), rel=1e-3, abs=0)
    parts = (
        current.blackbody_density + current.shot_density + current.laser_density + current.detector_density
    )
    assert parts == pytest.approx(noise.density, rel=1e-4, abs=0)


def test_the_fit_takes_out_the_turn_that_the_lag_gives_the_beam_and_says_so():
    receiver, angles = load_bench("typical", PLANE).receiver(), np.linspace(-30, 30, 61)
    turn = math.degrees(squint(receiver))
    assert turn > 1
    assert squint(replace(receiver, beat_frequency=-1e5)) == pytest.approx(-squint(receiver), rel=0.1)
    beats = np.abs(beat_phasor(receiver, 0.0, np.radians([turn - 0.1, turn, turn + 0.1])))
    assert beats.argmax() == 1
    beats = beat_phasor(receiver, np.radians(angles))
    noise = [1, 1j] @ np.random.default_rng(1).normal(0, 0.003 * np.abs(beats).max(), (2, angles.size))
    result = fit_pattern(
        Pattern(angles, np.abs(beats + noise)), frequency=receiver.frequency, nominal=receiver
    )
    angle = result.parameters["signal_angle_deg"]
    assert abs(angle.value) < 3 * angle.sigma < turn / 3
    assert any(f"turns the beam by {turn:.2g} deg" in warning for warning in result.warnings)


@pytest.mark.parametrize("row", REFERENCE["weak_probe_cs_f4"])
def test_a_weak_probe_sees_three_hyperfine_lines(row):
    temperature = row["temperature_k"]
    receiver = load_bench("typical", {"cell.temperature": f"{temperature} K"}).receiver()
    assert receiver.cell.density == pytest.approx(row["density_per_m3"], rel=1e-3)  # ARC rounds 760 Torr
    detunings = np.linspace(-60e6, 0, 61)
    sections = cross_section(receiver.atoms, Drive(0, 0, 0, math.tau * detunings), temperature)
    depths = sections * receiver.cell.density * 0.05
    assert sections[-1] == pytest.approx(row["cross_section_at_f5_m2"], rel=2e-3, abs=0)
    assert depths[-1] == pytest.approx(row["optical_depth_of_5_cm"], rel=2e-3)
    assert depths[-1] / 0.05 == pytest.approx(row["attenuation_per_m"], rel=2e-3)
    assert depths.max() == pytest.approx(row["optical_depth_of_5_cm_at_dip"], rel=2e-3)
    assert detunings[depths.argmax()] == pytest.approx(row["dip_detuning_hz"], abs=1e6)
    sides = side_cross_section(receiver.atoms, 0, 0, temperature)
    assert 1 - sides / sections[-1] == pytest.approx(row["share_from_f5"], rel=1e-3)
    single = cross_section(load_bench("lab").receiver().atoms, Drive(0, 0, 0), temperature)
    assert single / sections[-1] == pytest.approx(row["single_line_over_real"], rel=2e-3)


def test_a_side_line_bleaches_as_an_open_two_level_atom_does():
    atoms = load_bench("typical").receiver().atoms
    atoms = replace(atoms, side_lines=atoms.side_lines[:1])
    [line], decay, transit = atoms.side_lines, atoms.decay[0], atoms.transit
    doppler = math.tau / atoms.probe_wavelength * math.sqrt(1.380649e-23 * 290 / atoms.mass)
    shifts = np.linspace(-6, 6, 20_001) * doppler

    def absorbed(rabi):
        width = decay / 2 + transit
        pump = line.strength * rabi**2 / 2 * width / (width**2 + (line.offset + shifts) ** 2)
        rates = np.array([[-pump - transit, pump + (1 - line.leak) * decay], [pump, -pump - decay - transit]])
        ground, excited = np.linalg.solve(rates.transpose(2, 0, 1), np.array([[-transit], [0]]))[..., 0].T
        return np.exp(-((shifts / doppler) ** 2) / 2) @ (pump * (ground - excited)) / rabi**2

    ratio = side_cross_section(atoms, 5 * MHZ, 0, 290) / side_cross_section(atoms, 1.0, 0, 290)
    assert ratio == pytest.approx(absorbed(5 * MHZ) / absorbed(1.0), rel=1e-6)
    assert ratio < 0.2


@pytest.mark.parametrize("row", REFERENCE["blackbody"]["collected"])
def test_the_physical_blackbody_field(row):
    keys = {"cell.length": f"{row['length_m']} m", "lo.angle": math.degrees(math.asin(row["lo_sine"]))}
    paper = load_bench("paper", keys | {"cell.density": "1e8 cm^-3"}).receiver()
    ratio = (
        background(replace(paper, physical_blackbody=True)).blackbody_density
        / background(paper).blackbody_density
    )
    assert ratio == pytest.approx(row["noise_over_paper"], rel=1e-4)


def test_a_short_cell_sees_the_thermal_fields_own_density():
    keys = {"cell.length": "0.01 mm", "noise.blackbody": "physical"}
    receiver = load_bench("paper", keys).receiver()
    density = (
        2 * background(receiver).blackbody_density / abs(beat_phasor(receiver) / receiver.signal.field) ** 2
    )
    assert density == pytest.approx(REFERENCE["blackbody"]["density_v2_per_m2_per_hz"], rel=1e-4, abs=0)
    assert receiver.radiance == pytest.approx(
        REFERENCE["blackbody"]["paper_density_v2_per_m2_per_hz"], rel=1e-4, abs=0
    )


LAB_UNITS = REFERENCE["lab_units"]
STEPS = {
    "probe, no hyperfine": ("probe", {"atoms.hyperfine": False}),
    "probe, F = 4 to 5": ("probe", {}),
    "probe, cycling": ("probe", {"atoms.model": "paper"}),
    "coupling": ("coupling", {}),
}


@pytest.mark.parametrize("row", LAB_UNITS["rabi"])
def test_rabi_frequencies_follow_from_power_and_diameter(row):
    role, keys = STEPS[row["step"]]
    keys = keys | {f"{role}.power": f"{row['power_w']} W", f"{role}.diameter": f"{row['diameter_m']} m"}
    beam = getattr(load_bench("typical", keys).receiver(), role)
    assert beam.rabi / math.tau == pytest.approx(row["rabi_on_axis_hz"], rel=2e-4)


@pytest.mark.parametrize("row", LAB_UNITS["transit"])
def test_transit_follows_from_the_narrower_beam(row):
    keys = {"cell.temperature": f"{row['temperature_k']} K", "probe.diameter": f"{row['diameter_m']} m"}
    transit = load_bench("typical", keys).receiver().atoms.transit
    assert transit / math.tau == pytest.approx(row["transit_hz"], rel=1e-4)


def test_arc_gives_the_constants_and_densities_that_labctl_uses():
    arc = pytest.importorskip("arc")
    from labctl.analysis.theory.atoms.lab_units import vapor_density
    from labctl.analysis.theory.atoms.ladder import PAPER_STATES, look_up

    atoms, built_in = look_up(PAPER_STATES), load_bench("lab").receiver().atoms
    assert atoms.coupling_dipole == pytest.approx(built_in.coupling_dipole, rel=1e-4, abs=0)
    assert atoms.probe_wavelength == pytest.approx(LAB_UNITS["probe_wavelength_m"], rel=1e-6, abs=0)
    assert atoms.coupling_wavelength == pytest.approx(LAB_UNITS["coupling_wavelength_m"], rel=1e-6, abs=0)
    assert atoms.rf_frequency == pytest.approx(LAB_UNITS["rf_transition_hz"], rel=1e-7)
    assert np.divide(atoms.decay, math.tau) == pytest.approx(LAB_UNITS["decay_at_300_k_hz"], rel=2e-3)
    per_field = load_bench("typical").receiver().rabi_per_field / math.tau
    assert per_field == pytest.approx(LAB_UNITS["rf_rabi_hz_per_v_per_m"], rel=1e-4)
    for species, atom in {"Cs": arc.Caesium(), "Rb85": arc.Rubidium85(), "Rb87": arc.Rubidium87()}.items():
        for temperature in (280, 350):
            expected = atom.getNumberDensity(temperature) * atom.abundance
            assert vapor_density(species, temperature) == pytest.approx(expected, rel=1e-3)
