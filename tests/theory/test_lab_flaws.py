"""Each flaw of the `lab` preset is on, has its effect, and can be switched off alone."""

import math

import numpy as np
import pytest

from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.benchfile.load import load_bench

GAIN, HOUR = 1e4, 3600
ZERO = {
    "flaws.power_drift": "0 1/s",
    "flaws.detuning_drift": "0 Hz/s",
    "flaws.intensity_noise": "0 1/Hz",
    "flaws.detector_noise": "0 A^2/Hz",
    "flaws.backlash": "0 deg",
    "flaws.zero_error": "0 deg",
    "flaws.reference_offset": "0",
    "reflection.amplitude": "0",
}


def observe(dry_bench, *overrides):
    """What each flaw acts on, read from the simulated bench itself, where there is no scatter."""
    bench = dry_bench(f"detector.gain={GAIN} V/A", *overrides, preset="lab")
    state = bench.rack.bench
    for role, offset in (("lo", 0), ("signal", 100e3)):
        generator = state.generators[role]
        generator.frequency, generator.power = state.truth.frequency + offset, state.levels[role]
        generator.on = True
    (now, noise), (later, _) = state.detector(0), state.detector(HOUR)
    seen = {
        "light": later[0].real / now[0].real,
        "contrast": abs(later[1] / later[0]) / abs(now[1] / now[0]),
        "noise": 2 * noise / GAIN**2,
        "dc": now[0].real / GAIN,
        "beat": state.beat_frequency,
        "mirror lobe": float(beat_amplitude(state.truth, math.radians(20), math.radians(-20))),
    }
    stage = state.stages["rail"]
    for name, angle in (("from below", 10), ("from above", 5)):
        stage.move_to(angle)
        state.clock.sleep(10)
        seen[name] = stage.horn_angle(state.clock.now()) - angle
    return seen


def test_every_flaw_is_listed_and_on():
    flaws = load_bench("lab").sim.flaws.model_dump()
    assert {f"flaws.{name}" for name, size in flaws.items() if size} == set(ZERO) - {"reflection.amplitude"}


@pytest.mark.parametrize("flaw", ZERO)
def test_a_flaw_switches_off_alone(dry_bench, flaw):
    on, off = observe(dry_bench), observe(dry_bench, f"sim.{flaw}={ZERO[flaw]}")
    change = {name: on[name] - off[name] for name in on}
    expected = {
        "flaws.power_drift": {"light": off["light"] * math.expm1(-1e-5 * HOUR)},
        "flaws.intensity_noise": {"noise": 3e-15 * on["dc"] ** 2},
        "flaws.detector_noise": {"noise": 4e-24},
        "flaws.backlash": {"from above": 0.2},
        "flaws.zero_error": {"from below": 0.05, "from above": 0.05},
        "flaws.reference_offset": {"beat": 3e-7 * 6.9459e9},
    }.get(flaw)
    if expected:
        assert {name: change[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=0)
        assert all(abs(change[name]) <= 1e-4 * abs(on[name]) for name in on.keys() - expected.keys())
    elif flaw == "flaws.detuning_drift":
        assert off["contrast"] == pytest.approx(1)
        assert 0.005 < abs(change["contrast"]) < 0.2
    else:
        assert abs(change["mirror lobe"]) > 0.003 * off["mirror lobe"]


def test_a_default_sweep_shows_the_main_lobe_and_the_first_sidelobes(dry_bench, tmp_path):
    from labctl import sweep

    bench = dry_bench(preset="lab")
    table = sweep(bench, data=tmp_path).table()
    angles, volts, sigmas = (table[key] for key in ("rail", "digitizer_amplitude", "digitizer_sigma"))
    expected = GAIN * beat_amplitude(bench.receiver, np.radians(angles))
    lobes = np.abs(angles) < 29
    assert np.abs(volts - expected)[lobes].max() < 0.04 * expected.max()
    assert (volts / sigmas)[np.abs(angles).round() == 23].min() > 15
