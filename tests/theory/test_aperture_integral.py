"""The general integral against the closed forms, and against plain sums along the cell."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from labctl.analysis.errors import InputError
from labctl.analysis.theory.atoms.attenuation import cross_section, drive_at_entrance
from labctl.analysis.theory.receiver import Atoms, Beam, Branch, Cell, Horn, Receiver
from labctl.analysis.theory.response.aperture import background, beat_amplitude, beat_phasor, gain
from labctl.analysis.theory.response.blackbody import xi
from labctl.analysis.theory.response.closed_forms import ClosedForms
from labctl.analysis.theory.response.photocurrent import photocurrent, transmitted_dc
from labctl.analysis.theory.response.sensitivity import snr

MHZ = math.tau * 1e6
MEASURED = Atoms("measured", 42.4, 2.08e-5)
MODELS = [Atoms(), MEASURED, Atoms("thermal"), Atoms("thermal", depletion=True)]
UNEVEN = Receiver(
    cell=Cell(
        length=0.06,
        segments=3,
        gap=0.02,
        window_transmission=0.97,
        density=2e16,
        lengths=(0.01, 0.03, 0.02),
        offsets=(0.002, -0.003, 0),
        densities=(1e16, 2e16, 3e16),
        temperatures=(280, 300, 330),
    ),
    atoms=Atoms("thermal", depletion=True),
    lo=Horn(0.06, 0.3, 0.4),
    signal=Horn(1e-5, 0.1, 0.7),
    branches=(Branch(0.3, -0.5, 0.6, 1.0), Branch(0.1)),
)
UNEVEN_SPANS = [(-0.048, -0.038), (-0.023, 0.007), (0.03, 0.05)]

angles = st.floats(-math.pi / 2, math.pi / 2)
lengths, counts = st.floats(0.001, 0.3), st.integers(1, 40)


def fields(receiver, z):
    """LO and signal in V/m, straight from the distance to each horn."""

    def wave(angle, distance):
        k = math.tau / receiver.wavelength
        if distance == math.inf:
            return np.exp(-1j * k * z * math.sin(angle))
        r = np.hypot(z + distance * math.sin(angle), distance * math.cos(angle))
        return distance / r * np.exp(-1j * k * (r - distance))

    lo, signal = receiver.lo, receiver.signal
    paths = [wave(lo.angle, lo.distance)] + [
        b.amplitude * np.exp(1j * b.phase) * wave(-lo.angle if b.angle is None else b.angle, b.distance)
        for b in receiver.branches
    ]
    return lo.field * sum(paths), signal.field * wave(signal.angle, signal.distance)


@given(
    lengths,
    counts,
    st.floats(0, 0.1),
    angles,
    angles,
    st.booleans(),
    st.sampled_from(["lengths", "densities"]),
)
def test_the_integral_reduces_to_the_closed_forms(length, count, gap, lo, signal, correlated, listed):
    cell = Cell(length, count, gap)
    even = Receiver(cell, MEASURED, lo=Horn(0.03, lo), signal=Horn(1e-4, signal), correlated_noise=correlated)
    # Listing equal values leaves the cell as it is, but takes it through the general code.
    value = {"lengths": length / count, "densities": cell.density}[listed]
    general, forms = replace(even, cell=replace(cell, **{listed: (value,) * count})), ClosedForms.of(even)
    peak = ClosedForms.of(even.aligned()).snr(length, count, gap)
    assert snr(general) == pytest.approx(forms.snr(length, count, gap), rel=1e-6, abs=1e-7 * peak)


@given(lengths, counts, angles, angles, st.sampled_from([0.5, math.inf]), st.booleans())
def test_segments_without_gaps_are_one_cell(length, count, lo, signal, distance, depletion):
    whole = Receiver(
        cell=Cell(length, window_transmission=1, density=3e15),
        atoms=Atoms("thermal", depletion=depletion),
        lo=Horn(0.08, lo, distance),
        signal=Horn(1e-3, signal),
    )
    split = replace(whole, cell=replace(whole.cell, segments=count))
    peak = beat_amplitude(whole.aligned())
    assert beat_phasor(split) == pytest.approx(beat_phasor(whole), abs=1e-5 * peak)
    assert background(split).blackbody_density == pytest.approx(
        background(whole).blackbody_density, rel=1e-4, abs=0
    )


def test_a_depleted_uneven_cell_matches_an_ode_solver():
    receiver = replace(UNEVEN, signal=replace(UNEVEN.signal, field=0.01))
    cell, drive, turns = (
        receiver.cell,
        drive_at_entrance(receiver),
        np.exp(1j * math.tau * np.arange(12) / 12),
    )

    def fade(z, log_power, density, temperature):
        lo, signal = fields(receiver, z)
        rf, probe = receiver.rabi_per_field * abs(lo + signal * turns), drive.probe * np.exp(log_power / 2)
        return -density * cross_section(receiver.atoms, drive._replace(rf=rf, probe=probe), temperature)

    log_power, window = np.zeros(turns.size), math.log(cell.window_transmission)
    for span, *vapor in zip(UNEVEN_SPANS, cell.densities, cell.temperatures, strict=True):
        log_power = (
            solve_ivp(fade, span, log_power + window, args=vapor, rtol=1e-8, atol=1e-9).y[:, -1] + window
        )
    expected = np.fft.rfft(receiver.input_current * np.exp(log_power))[:3] * [1, 2, 2] / turns.size
    assert photocurrent(receiver).harmonics[:3] == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize("atoms", MODELS)
def test_a_weak_signal_gives_the_linear_beat(atoms):
    receiver = replace(UNEVEN, atoms=atoms)
    current = photocurrent(receiver)
    assert current.harmonics[:2] == pytest.approx(
        [background(receiver).dc, beat_phasor(receiver)], rel=1e-4, abs=0
    )


@pytest.mark.parametrize("correlated", [True, False])
def test_blackbody_noise_is_the_double_sum_along_the_cell(correlated):
    receiver = replace(UNEVEN, atoms=MEASURED, correlated_noise=correlated)
    cell, middles = receiver.cell, (np.arange(200) + 0.5) / 200
    z = np.concatenate([low + (high - low) * middles for low, high in UNEVEN_SPANS])
    owner = np.repeat(np.arange(3), 200)
    weight = MEASURED.slope * (np.multiply(cell.densities, cell.lengths) / cell.density / 200)[owner]
    phase = np.angle(fields(receiver, z)[0])
    kernel = np.sinc(2 * (z[:, None] - z) / receiver.wavelength) * np.cos(phase[:, None] - phase)
    overlap = weight @ (kernel * (correlated or owner[:, None] == owner)) @ weight
    noise = background(receiver)
    expected = (noise.dc * receiver.rabi_per_field) ** 2 * receiver.radiance * overlap / 2
    assert noise.blackbody_density == pytest.approx(expected, rel=1e-4, abs=0)


def test_two_equal_horns_give_two_beams():
    receiver = Receiver(lo=Horn(0.03, 0.4), branches=(Branch(1.0, -0.3),))
    signal_angles, z = np.array([0.4, -0.3, 0.05]), np.linspace(-0.08, 0.08, 20_001)
    lo = fields(receiver, z)[0]
    waves = np.exp(-1j * math.tau / receiver.wavelength * np.sin(signal_angles)[:, None] * z)
    expected = np.abs(np.trapezoid(waves * abs(lo) / lo, z) / 0.16) ** 2
    assert gain(receiver, signal_angle=signal_angles) == pytest.approx(expected, abs=3e-3)
    assert min(expected[:2]) > 10 * expected[2]


def test_angles_broadcast():
    los, signals = np.array([[0.0], [0.3]]), np.array([-0.2, 0.1, 0.3])
    assert beat_amplitude(UNEVEN, los, signals)[1, 1] == pytest.approx(
        beat_amplitude(UNEVEN), rel=1e-4, abs=0
    )


@pytest.mark.parametrize("atoms", MODELS)
@pytest.mark.parametrize(
    "off", [{"lo": Horn(0)}, {"signal": Horn(0)}, {"coupling": Beam(0, 0)}, {"probe": Beam(0, 0)}]
)
def test_no_beat_with_a_source_off(atoms, off):
    current = photocurrent(Receiver(cell=Cell(0.02), atoms=atoms, **off))
    assert not current.harmonics[1:].any()
    assert (current.harmonics[0].real > 0) == ("probe" not in off)
    assert math.isfinite(current.blackbody_density)


def test_signal_and_lo_may_change_places():
    strong, weak = Horn(0.08, 0.2), Horn(0.04, 0.1)
    one, other = (
        photocurrent(Receiver(atoms=Atoms("thermal"), lo=a, signal=b))
        for a, b in ((strong, weak), (weak, strong))
    )
    assert one.harmonics[:4] == pytest.approx(other.harmonics[:4].conj(), rel=1e-6, abs=0)


def test_autler_townes_peaks_are_one_rabi_frequency_apart():
    receiver = Receiver(cell=Cell(0.02), atoms=Atoms("thermal"), lo=Horn(3.0), signal=Horn(0))
    detunings = np.linspace(0, 1, 101) * receiver.lo_rabi
    currents = transmitted_dc(receiver, coupling_detuning=np.stack([-detunings, detunings]))
    assert detunings[currents.argmax(axis=1)] == pytest.approx(receiver.lo_rabi / 2, rel=0.03)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Cell(length=-1), "cell.length"),
        (lambda: Cell(segments=0), "cell.segments"),
        (lambda: Cell(temperature=math.nan), "cell.temperature"),
        (lambda: Cell(window_transmission=1.1), "cell.window_transmission"),
        (lambda: Cell(segments=2, densities=(1e16,)), "1 values for 2"),
        (lambda: Cell(segments=2, lengths=(0.1, 0.1)), "add up to 0.2"),
        (lambda: Cell(segments=2, gap=0.01, offsets=(0.02, 0)), "overlap"),
        (lambda: Horn(math.inf), "horn.field"),
        (lambda: Horn(1e200), "horn.field"),
        (lambda: Beam(-1, 1), "beam.power"),
        (lambda: Atoms("measured"), "atoms.attenuation"),
        (lambda: Atoms("termal"), "Did you mean thermal"),
        (lambda: Atoms(decay=(1, 0, 1)), "atoms.decay"),
        (lambda: Receiver(lo=Horn(1, distance=0.05)), "lo.distance"),
        (lambda: gain(Receiver(), [0, math.nan]), "lo_angle"),
        (lambda: gain(Receiver(cell=Cell(10), frequency=1e14)), "wavelengths"),
        (lambda: snr(Receiver(), window=0), "window"),
        (lambda: xi(-1, 0), "wavelengths"),
        (lambda: ClosedForms.of(Receiver(coupling=Beam(0, 0))), "do not respond"),
        (lambda: ClosedForms.of(Receiver()).snr(0.1, form="lung"), "Did you mean long"),
        (lambda: transmitted_dc(Receiver(), probe_detuning=math.inf), "probe_detuning"),
    ],
)
def test_unphysical_input_is_named(build, named):
    with pytest.raises(InputError, match=named):
        build()
