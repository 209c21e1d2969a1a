"""The glass tube against numerical solutions of Maxwell's equations."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from labctl.analysis.theory.glass import end_wave_power
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.analysis.theory.response.fields import FREE_SPACE
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.benchfile.load import load_bench
from labctl.sim.glass_tube import Tube, wall_transmission
from labctl.sim.room import Room

SOLVED = json.loads(Path(__file__).with_name("glass_reference.json").read_text("utf-8"))
WAVELENGTH = 299_792_458 / SOLVED["frequency_hz"]
ANGLES = np.radians(SOLVED["field_angles_deg"])
GLASS = ("sim.glass.diameter=25mm", "sim.glass.wall=1.5mm")
each_tube = pytest.mark.parametrize("solved", SOLVED["tubes"])


def tube_of(solved):
    return Tube(solved["diameter_m"], solved["wall_and_window_m"], SOLVED["vapor_length_m"])


@each_tube
def test_the_wall_is_the_endless_tubes(solved):
    tube = tube_of(solved)
    through = wall_transmission(tube.diameter, tube.wall, WAVELENGTH, np.sin(ANGLES))
    assert abs(through) == pytest.approx(solved["endless_tube_magnitude"], abs=1e-4)
    assert np.angle(through, deg=True) == pytest.approx(solved["endless_tube_phase_deg"], abs=0.06)


@each_tube
def test_the_field_is_as_near_as_the_manual_says(solved):
    field = np.array(solved["field_over_incident_real"]) + 1j * np.array(solved["field_over_incident_imag"])
    ours = tube_of(solved).wave(np.array([SOLVED["field_z_m"]]), WAVELENGTH, ANGLES, math.inf)[:, 0]
    assert np.sqrt(np.mean(abs(ours - field) ** 2, axis=1)).max() < 0.105


@each_tube
@pytest.mark.parametrize("signal", [0, 20])
def test_the_pattern_is_nearer_than_without_glass(solved, signal):
    atoms = ["atoms.model=measured", "atoms.attenuation=1 1/m", "atoms.slope=1e-6 s/m"]  # even weights
    bench = load_bench("paper", [*atoms, f"signal.angle={signal}"]).receiver()
    room, angles = Room(0.0, 1, tube_of(solved), 0), np.radians(SOLVED["beat_lo_angles_deg"])
    ours = np.array(
        [abs(photocurrent(replace(bench, lo=replace(bench.lo, angle=a)), room).harmonics[1]) for a in angles]
    )
    with_glass, without = (
        beats / beats.max() - solved[f"beat_over_peak_signal_at_{signal}_deg"]
        for beats in (ours, beat_amplitude(bench, angles))
    )
    assert abs(with_glass).max() < 0.06
    assert np.linalg.norm(with_glass) < 0.8 * np.linalg.norm(without)


def test_the_end_waves_power_follows_the_table_and_scales():
    expected = [2 * 0.08**2, 0.10**2 + 0.08**2, 0.43**2 + 0.06**2]
    assert end_wave_power(0.025, 0.0015, WAVELENGTH, ANGLES) == pytest.approx(expected)
    assert end_wave_power(0.05, 0.003, 2 * WAVELENGTH, -ANGLES) == pytest.approx(expected)
    by_wall = [end_wave_power(0.025, wall, WAVELENGTH, 0.7) for wall in (1e-6, 5e-4, 1.2e-3, 1.8e-3, 3e-3)]
    assert by_wall[0] < 1e-6
    assert (np.diff(by_wall) > 0).all()


@pytest.mark.parametrize(
    ("key", "warning"),
    [
        ("cell.length=16cm", ""),
        ("cell.length=4cm", "extrapolates"),
        ("cell.segments=4", "leaves it out"),
        ("lo.polarisation=in-plane", "leaves it out"),
        ("sim.glass.diameter=5cm", "leaves it out"),
    ],
)
def test_a_dry_run_says_where_its_glass_is_unsupported(dry_bench, caplog, key, warning):
    room = dry_bench(*GLASS, key).rack.bench.room
    assert warning in caplog.text if warning else "glass" not in caplog.text
    assert (room is FREE_SPACE) == (warning == "leaves it out")
