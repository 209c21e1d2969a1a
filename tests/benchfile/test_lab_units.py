"""What follows from powers, diameters and temperature, and the warnings on keys that disagree."""

import math
from importlib import resources

import pytest

import labctl
from labctl.benchfile.load import load_bench

MHZ = math.tau * 1e6


@pytest.mark.parametrize("preset", ["paper", "lab", "typical"])
def test_no_preset_contradicts_itself_and_each_loads_again_as_stored(preset, tmp_path):
    config = load_bench(preset)
    assert config.contradictions() == []
    (tmp_path / "stored.toml").write_text(config.to_toml(), "utf-8")
    assert load_bench(tmp_path / "stored.toml").receiver() == config.receiver()


def test_the_template_shows_the_values_of_typical(tmp_path):
    template = (resources.files("labctl.benchfile") / "template.toml").read_text("utf-8")
    lines = [line.removeprefix("# ") if ' = "' in line[:20] else line for line in template.splitlines()]
    for text in (template, "\n".join(lines)):
        (tmp_path / "bench.toml").write_text(text, "utf-8")
        config, typical = load_bench(tmp_path / "bench.toml"), load_bench("typical")
        assert (config.receiver(), config.room, config.glass) == (
            typical.receiver(),
            typical.room,
            typical.glass,
        )


def test_a_first_diameter_makes_rabi_frequency_and_transit_follow():
    receiver = load_bench("lab", ["probe.diameter=1.7mm"]).receiver()
    assert receiver.probe.rabi == pytest.approx(9.339 * MHZ, rel=1e-3)
    assert receiver.atoms.transit == pytest.approx(0.034181 * MHZ, rel=1e-3)
    assert receiver.coupling.rabi == 3 * MHZ


@pytest.mark.parametrize("start", [["probe.diameter=2mm"], ["atoms.calibrated=true"]])
def test_a_measured_rabi_frequency_scales_with_the_power(start):
    measured = load_bench("lab", [*start, "probe.rabi_frequency=8MHz"])
    assert load_bench(measured, ["probe.power=480uW"]).receiver().probe.rabi == pytest.approx(16 * MHZ)


@pytest.mark.parametrize(
    ("preset", "keys", "numbers"),
    [
        ("lab", ["probe.power=12mW"], ["5.7 MHz", "57 MHz"]),
        ("lab", ["coupling.power=1mW"], ["3 MHz", "0.141 MHz"]),
        ("lab", ["coupling.power=1mW", "coupling.rabi_frequency=20MHz"], ["20 MHz", "0.012 mm"]),
        ("typical", ["probe.rabi_frequency=5.7MHz"], ["5.7 MHz", "7.3 MHz"]),
        ("typical", ["cell.density=4.89e10cm^-3"], ["4.89e+10", "2.11e+10"]),
        ("typical", ["atoms.transit=270kHz"], ["270 kHz", "34.18 kHz"]),
        ("typical", ["coupling.linewidth=1MHz"], ["300 kHz", "500 kHz"]),
    ],
)
def test_keys_that_disagree_get_a_warning_with_both_numbers(preset, keys, numbers):
    [warning] = load_bench(preset, keys).contradictions()
    assert all(number in warning for number in numbers), warning


def test_opening_a_bench_warns_of_a_contradiction(caplog):
    labctl.open_bench("lab", ["probe.power=12mW"], sim=True).close()
    assert "57 MHz" in caplog.text


@pytest.mark.parametrize(
    ("preset", "key", "cause"),
    [
        ("lab", "probe.rabi_frequency=auto", "needs the diameter"),
        ("typical", "coupling.diameter=none", "needs the diameter"),
        ("lab", "atoms.transit=auto", "needs probe.diameter"),
        ("typical", "cell.temperature=20K", "Check cell.temperature"),
        ("typical", "probe.diameter=1.7m", "too high"),
    ],
)
def test_auto_without_its_inputs_is_refused(preset, key, cause):
    with pytest.raises(labctl.InputError, match=cause):
        load_bench(preset, [key])


def test_other_states_bring_their_own_dipole_lines_and_density(tmp_path):
    pytest.importorskip("arc")
    states = {"atoms.states": "Rb87 5S1/2 5P3/2 53D5/2 54P3/2", "cell.temperature": "298 K"}
    receiver = load_bench("typical", states).receiver()
    assert receiver.cell.density == pytest.approx(0.2783 * 1.27e16, rel=0.02)
    assert receiver.atoms.side_lines[0].offset == pytest.approx(-266.65 * MHZ)
    assert receiver.coupling.rabi != pytest.approx(load_bench("typical").receiver().coupling.rabi, rel=0.05)
    # A bench stored without the coupling dipole must not take caesium's.
    stored = load_bench("typical", states).to_toml().splitlines()
    old = tmp_path / "old.toml"
    old.write_text("\n".join(line for line in stored if "coupling_dipole" not in line), "utf-8")
    assert load_bench(old).receiver().coupling.rabi == pytest.approx(receiver.coupling.rabi)
