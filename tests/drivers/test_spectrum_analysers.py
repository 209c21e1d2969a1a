"""What the spectrum analysers' drivers must do beyond any digitizer, and the traps in their emulators."""

import math

import numpy as np
import pytest
from benches import ANALYSERS, with_driver
from bluesky import plan_stubs as bps
from scipy import stats
from spoiling import SpoilingLink

import labctl as api
from labctl.sim.wire.scpi_grammar import ScpiError

KEYSIGHT, ROHDE = ANALYSERS
both = pytest.mark.parametrize("driver", ANALYSERS)
DENSITY = 1e-12  # two-sided, in V^2/Hz: far above the analyser's own noise


@pytest.fixture
def steady(dry_bench):
    """A digitizer and its emulator, with a beat of `peak` volts on white noise, and no socket in between."""

    def open_one(driver, peak, *overrides, offset=0.0, density=DENSITY):
        bench = dry_bench(*with_driver("digitizer", driver), *overrides)
        bench.rack.bench.generators["signal"].frequency += bench.receiver.beat_frequency + offset
        bench.rack.bench.detector = lambda time: (np.array([0.5, peak], complex), density)
        digitizer, emulator = bench.digitizer, bench.rack.servers["digitizer"].emulator
        digitizer.link = SpoilingLink(emulator, digitizer.framing, 10**9, None)
        return digitizer, emulator

    return open_one


def measure(digitizer):
    digitizer.trigger().wait()
    return digitizer.amplitude.get(), digitizer.sigma.get()


@both
@pytest.mark.parametrize("command", ["sweep", "check", "tune"])
def test_nothing_starts_until_a_dc_block_is_declared(labctl, wire, driver, command):
    result = labctl(command, "--sim", "--set", f"instruments.digitizer.driver={driver}", exit_code=2)
    assert "instruments.digitizer.dc_block" in result.stderr
    assert "Buy a coaxial DC block" in result.stderr
    assert wire() == []


def test_off_needs_no_dc_block(labctl, tmp_path, dry_bench):
    served = dry_bench()
    served.rack.bench.generators["lo"].on = True
    tables = [f'[instruments.{role}]\naddress = "{s.address}"\n' for role, s in served.rack.servers.items()]
    text = "".join(tables).replace("digitizer]\n", f'digitizer]\ndriver = "{KEYSIGHT}"\n')
    (tmp_path / "bench.toml").write_text(text)
    labctl("off")
    assert not served.rack.bench.generators["lo"].on


@both
def test_a_check_changes_nothing_and_the_input_is_left_ac_coupled(dry_bench, wire, driver):
    bench = dry_bench(*with_driver("digitizer", driver))
    settings = bench.rack.servers["digitizer"].emulator.settings
    assert not [report for report in api.check(bench) if report.problems]
    assert all("?" in command for command in wire() if "COUP" in command or "INIT" in command)
    measure(bench.digitizer)
    assert settings[":INPut:COUPling"] == "DC"
    bench.close()
    assert settings[":INPut:COUPling"] == "AC"


def test_an_input_that_could_not_be_set_back_is_reported(dry_bench, caplog):
    bench = dry_bench(*with_driver("digitizer", ROHDE), "instruments.digitizer.timeout=0.2s")
    measure(bench.digitizer)
    bench.rack.inject("digitizer:dead")
    bench.close()
    assert "may still be DC coupled" in caplog.text


@pytest.mark.parametrize(("driver", "averages", "snr"), [(KEYSIGHT, 1, 0), (ROHDE, 1, 2), (ROHDE, 3, 0)])
def test_readings_in_a_null_follow_the_law_that_the_fit_assumes(steady, driver, averages, snr):
    window = {KEYSIGHT: 1 / (1.065 * 910), ROHDE: 1 / (1.065 * 1000)}[driver]
    sigma = math.sqrt(2 * DENSITY / window)
    digitizer, _ = steady(driver, snr * sigma, f"instruments.digitizer.averages={averages}")
    assert digitizer.window.get() == pytest.approx(window, rel=1e-3)
    amplitudes, sigmas = np.transpose([measure(digitizer) for _ in range(200 // averages)])
    assert math.sqrt(averages * np.mean(sigmas**2)) == pytest.approx(sigma, rel=0.015)
    assert sigmas.std() / sigmas.mean() < 0.06
    law = stats.ncx2(2 * averages, averages * snr**2) if snr else stats.chi2(2 * averages)
    assert stats.kstest(averages * (amplitudes / sigma) ** 2, law.cdf).pvalue > 0.01


@both
def test_what_an_earlier_user_left_does_not_change_the_volts(steady, driver):
    digitizer, emulator = steady(driver, 0.02)
    emulator.respond(":FREQ:CENT 1e9;:SWE:TIME 100;:INIT")
    emulator.inject_meddle("digitizer")
    digitizer.find_beat(100e3).wait()
    assert digitizer.frequency.get() == pytest.approx(100e3, abs=1)
    sigma = math.sqrt(2 * DENSITY / digitizer.window.get())
    assert measure(digitizer) == (pytest.approx(0.02, abs=4 * sigma), pytest.approx(sigma, rel=0.2))
    assert digitizer.incidents == []


@pytest.mark.parametrize(("window", "offset"), [("0.3ms", 9e3), ("50ms", -17_321.4), ("1s", 4_321.2)])
def test_a_weak_beat_is_found_with_any_window(steady, window, offset):
    seconds = float(window.rstrip("ms")) * (1e-3 if "m" in window else 1)
    peak = 12 * math.sqrt(2 * DENSITY / min(seconds, 0.1))
    digitizer, _ = steady(ROHDE, peak, f"instruments.digitizer.window={window}", offset=offset)
    digitizer.find_beat(100e3).wait()
    assert digitizer.frequency.get() == pytest.approx(100e3 + offset, abs=0.02 / seconds)


def test_a_spur_beside_the_beat_is_not_taken_for_noise(steady):
    digitizer, _ = steady(ROHDE, 0.02, offset=20e3)
    assert measure(digitizer)[1] == pytest.approx(math.sqrt(2 * DENSITY / digitizer.window.get()), rel=0.25)


def test_an_alignment_is_waited_for_while_the_bench_is_watched(steady):
    digitizer, emulator = steady(KEYSIGHT, 0.02)
    looks = []
    digitizer.watch = lambda: looks.append(digitizer.clock.now())
    emulator.inject_align("digitizer")
    assert measure(digitizer)[0] == pytest.approx(0.02, rel=0.01)
    assert ["self-alignment" in incident for incident in digitizer.incidents] == [True]
    assert len(looks) >= 5


def test_an_overload_names_the_attenuator_which_cures_it(steady):
    digitizer, _ = steady(ROHDE, 0.7)
    for _ in range(2):  # the second has no new edge for the event register
        measure(digitizer)
        assert digitizer.clipped.get()
    assert ["options.attenuation" in incident for incident in digitizer.incidents] == [True]
    digitizer, _ = steady(ROHDE, 0.7, "instruments.digitizer.options.attenuation=20")
    assert (measure(digitizer)[0], digitizer.clipped.get()) == (pytest.approx(0.7, rel=1e-3), False)


def test_an_fpl_has_no_coupling_to_set_and_starts_at_5_khz(steady, monkeypatch):
    digitizer, emulator = steady(ROHDE, 0.02, "instruments.digitizer.window=10ms")
    find = emulator._find

    def without_coupling(header):
        if "COUP" in header:
            raise ScpiError(-113, "Undefined header")
        return find(header)

    monkeypatch.setattr(emulator, "_find", without_coupling)
    emulator.identity, emulator.settings[":INPut:COUPling"] = "Rohde&Schwarz,FPL1003,SIMULATED,2.0", "DC"
    assert measure(digitizer)[0] == pytest.approx(0.02, rel=0.01)
    assert digitizer.incidents == []
    with pytest.raises(api.InputError, match="starts at 5000 Hz"):
        digitizer.check_beat(6e3)


def test_a_plan_that_sets_the_window_gets_the_nearest_filters(steady, engine):
    digitizer, emulator = steady(ROHDE, 0.02)
    engine(bps.mv(digitizer.window, 4e-3))
    measure(digitizer)
    assert (emulator.bandwidth, digitizer.window.get()) == (200, pytest.approx(1 / (1.065 * 200), rel=1e-3))


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--mode=fly", "--mode step"),
        ("--set=instruments.digitizer.window=0.1ms", "too short"),
        ("--set=instruments.digitizer.window=3s", "averages"),
        ("--set=instruments.digitizer.options.attenuation=7", "0, 10, 20"),
    ],
)
def test_what_an_analyser_cannot_do_is_refused_with_the_fix(labctl, option, words):
    settings = [f"--set={setting}" for setting in with_driver("digitizer", ROHDE)]
    assert words in labctl("sweep", "--sim", *settings, option, exit_code=2).stderr


@pytest.mark.parametrize("step", ["eit", "autler-townes", "signal-path"])
def test_the_steps_that_need_the_dc_level_are_refused(labctl, step):
    settings = [f"--set={setting}" for setting in with_driver("digitizer", KEYSIGHT)]
    assert "spectrum analyser" in labctl("tune", step, "--sim", *settings, exit_code=2).stderr


def trace_of(emulator, settings):
    emulator.respond(f":INIT:CONT 0;:INP:COUP DC;:FREQ:SPAN 0;:FREQ:CENT 1e5;:BAND 1e3;{settings};:INIT;*WAI")
    assert emulator.errors == []
    return 1e-3 * 10 ** (np.array(emulator.respond(":TRAC? TRACE1").split(b","), float) / 10)


@pytest.mark.parametrize(("scale", "bias"), [("RMS", 0), ("SCAL", -1.05), ("LOG", -2.51)])
def test_the_emulator_has_the_known_bias_of_each_scale_of_averaging(steady, scale, bias):
    _, emulator = steady(KEYSIGHT, 0.0)
    watts = trace_of(emulator, f":DET:TRAC AVER;:AVER:TYPE {scale};:SWE:TIME 20")
    true = 2 * DENSITY / 50 * 1065
    assert 10 * math.log10(watts.mean() / true) == pytest.approx(bias, abs=0.25)


def test_the_emulators_points_are_correlated_by_its_filter_and_it_has_a_line_at_0_hz(steady):
    _, emulator = steady(KEYSIGHT, 0.0)
    watts = trace_of(emulator, ":DET:TRAC SAMP;:SWE:POIN 20001;:SWE:TIME 5")
    expected = math.exp(-((math.pi * 1e3 * 0.25e-3) ** 2) / (2 * math.log(2)))
    assert np.corrcoef(watts[1:], watts[:-1])[0, 1] == pytest.approx(expected, abs=0.03)
    assert trace_of(emulator, ":FREQ:CENT 1e3;:SWE:POIN 101").min() > 1e3 * watts.mean()
