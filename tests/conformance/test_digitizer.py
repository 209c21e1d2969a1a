"""What every digitizer must do, whatever its driver."""

import contextlib
import math
import re

import numpy as np
import pytest
from benches import ANALYSERS, with_driver
from bluesky.plans import count
from hypothesis import given, settings
from hypothesis import strategies as st
from spoiling import SpoilingLink

import labctl
from labctl.analysis.theory.response.photocurrent import photocurrent
from labctl.devices.registry import driver_names
from labctl.runs.sweep_data import columns
from labctl.sim.emulator import emulator_for

EMULATED = [name for name in driver_names("digitizer") if emulator_for(name)]
pytestmark = pytest.mark.parametrize("driver", EMULATED)
CAPTURES = 100


@pytest.fixture
def lit_bench(dry_bench, driver):
    """A bench with this driver, on which both generators are on and the horn is at the beam."""

    def open_one(*overrides, **more):
        bench = dry_bench(*with_driver("digitizer", driver), *overrides, **more)
        for role, offset in (("lo", 0), ("signal", bench.receiver.beat_frequency)):
            generator = bench.rack.bench.generators[role]
            generator.frequency, generator.power = bench.receiver.frequency + offset, bench.levels[role]
            generator.on = True
        return bench

    return open_one


def measure(digitizer):
    digitizer.trigger().wait()
    return digitizer.amplitude.get(), digitizer.sigma.get()


def true_amplitude(bench):
    return abs(bench.rack.bench.detector(bench.clock.now())[0][1])


def decibels(ratio):
    return 20 * math.log10(ratio)


def test_amplitude_and_sigma_agree_with_the_theory(lit_bench):
    bench = lit_bench("detector.gain=1e7V/A", "instruments.digitizer.window=0.5ms")
    current = photocurrent(bench.receiver)
    sigma = 1e7 * math.sqrt(
        2 * (current.blackbody_density + current.shot_density) / bench.digitizer.window.get()
    )
    amplitudes, sigmas = np.transpose([measure(bench.digitizer) for _ in range(CAPTURES)])
    assert amplitudes.mean() == pytest.approx(1e7 * abs(current.harmonics[1]), rel=0.003)
    assert decibels(sigmas.mean() / sigma) == pytest.approx(0, abs=0.5)
    # Three times what chance does to the scatter of so many captures.
    assert decibels(amplitudes.std() / sigmas.mean()) == pytest.approx(0, abs=26 / math.sqrt(2 * CAPTURES))


def test_a_beat_that_is_tiny_beside_the_dc_level_keeps_its_snr(lit_bench, driver):
    # An analyser has no automatic range: its attenuator is the user's to set.
    bench = lit_bench(*["instruments.digitizer.options.attenuation=0"] * (driver in ANALYSERS), preset="lab")
    bench.digitizer.find_beat(100e3).wait()
    amplitudes, sigmas = np.transpose([measure(bench.digitizer) for _ in range(20)])
    harmonics, density = bench.rack.bench.detector(bench.clock.now())
    assert abs(harmonics[1]) < 1e-3 * harmonics[0].real
    assert amplitudes.mean() == pytest.approx(abs(harmonics[1]), rel=0.01)
    window = bench.digitizer.window.get()
    assert decibels(sigmas.mean() / math.sqrt(2 * density / window)) == pytest.approx(0, abs=1)


def test_the_beat_is_found_when_the_references_differ_and_held_in_the_nulls(lit_bench):
    bench = lit_bench("sim.flaws.reference_offset=-1e-6")  # seven bins of the window
    digitizer, signal = bench.digitizer, bench.rack.bench.generators["signal"]
    digitizer.find_beat(100e3).wait()
    found = digitizer.frequency.get()
    assert found == pytest.approx(100e3 - 6945.9, abs=2)

    signal.on = False
    powers = [(amplitude / sigma) ** 2 for amplitude, sigma in (measure(digitizer) for _ in range(60))]
    assert np.mean(powers) == pytest.approx(2, abs=0.8)
    assert digitizer.frequency.get() == found
    digitizer.find_beat(100e3).wait()
    assert not digitizer.beat_found.get()


def test_a_beat_that_wanders_is_followed(lit_bench):
    bench = lit_bench()
    for _ in range(8):
        bench.rack.bench.generators["signal"].frequency += 300
        assert measure(bench.digitizer)[0] == pytest.approx(true_amplitude(bench), rel=0.03)
    assert bench.digitizer.frequency.get() == pytest.approx(102_400, abs=25)


def test_clipping_is_flagged_and_the_range_comes_back(lit_bench):
    bench = lit_bench()
    _, sigma = measure(bench.digitizer)
    bench.rack.bench.detector_gain *= 1000
    measure(bench.digitizer)
    assert bench.digitizer.clipped.get()
    bench.rack.bench.detector_gain /= 1000
    assert measure(bench.digitizer) == (
        pytest.approx(true_amplitude(bench), rel=0.03),
        pytest.approx(sigma, rel=0.35),
    )
    assert not bench.digitizer.clipped.get()


def test_no_fault_spoils_a_reading_or_passes_off_an_old_one(lit_bench):
    bench = lit_bench("instruments.digitizer.timeout=0.3s")
    measure(bench.digitizer)
    own = [kind for kind in bench.rack.servers["digitizer"].emulator.faults if kind not in ("clip", "align")]
    for turn, kind in enumerate(["timeout", "late", "garbage", "drop", *own]):
        bench.rack.bench.detector_gain *= 1.1 if turn % 2 else 1 / 1.1
        bench.digitizer.incidents.clear()
        bench.rack.inject(f"digitizer:{kind}")
        assert measure(bench.digitizer)[0] == pytest.approx(true_amplitude(bench), rel=0.03), kind
        assert "asked again" in "".join(bench.digitizer.incidents), kind


def test_a_dead_instrument_is_named(lit_bench):
    bench = lit_bench("instruments.digitizer.timeout=0.05s")
    bench.rack.inject("digitizer:dead")
    with pytest.raises(labctl.InstrumentError, match=r"^digitizer: no reply.*digitizer\.address"):
        measure(bench.digitizer)


def test_a_reading_belongs_to_the_time_that_it_gives(lit_bench, driver):
    beat = 100e3 if driver in ANALYSERS else 10e3  # the DC block takes 1 % off the lower
    bench = lit_bench("instruments.digitizer.window=20ms", f"signal.beat_frequency={beat}Hz")
    simulated, digitizer, start = bench.rack.bench, bench.digitizer, [0.0]
    simulated.detector = lambda time: (np.array([0.5, 0.05 + 0.1 * (time - start[0])], complex), 1e-16)
    simulated.stages["rail"].move_to(80)
    digitizer.frequency.put(beat)
    for _ in range(3):
        start[0] = bench.clock.now()
        amplitude, _ = measure(digitizer)
    assert simulated.stages["rail"].moving
    # The lock-in's filter delays its output by 0.4 ms, and a message takes 1 to 3 ms to arrive.
    within = 2e-4 if digitizer.can_fly else 1e-2
    assert digitizer.time.get() == pytest.approx(start[0] + (amplitude - 0.05) / 0.1, abs=within)


def test_it_counts_in_a_stock_plan(lit_bench, engine):
    bench = lit_bench()
    engine(count([bench.digitizer], 2))
    events = [document["data"] for name, document in engine.documents if name == "event"]
    assert [data["digitizer_amplitude"] for data in events] == pytest.approx(
        [true_amplitude(bench)] * 2, 0.03
    )
    assert math.isfinite(events[0]["digitizer_dc"]) == bench.digitizer.reads_dc
    assert math.isfinite(events[0]["digitizer_dc_sigma"]) == bench.digitizer.reads_dc


def test_behind_a_dc_block_the_beat_is_read_and_no_dc_level(lit_bench):
    bench = lit_bench("instruments.digitizer.dc_block=true")
    assert measure(bench.digitizer)[0] == pytest.approx(true_amplitude(bench), rel=0.03)
    assert not bench.digitizer.reads_dc
    assert np.isnan([bench.digitizer.dc.get(), bench.digitizer.dc_sigma.get()]).all()


def test_the_same_sweep_recovers_the_same_truth(dry_bench, driver, tmp_path):
    bench = dry_bench(*with_driver("digitizer", driver), "sim.signal.angle=12deg", "sim.cell.length=15cm")
    run = labctl.sweep(bench, -20, 40, 25, data=tmp_path)
    assert not run.warnings
    assert not columns(run)["flagged"].any()
    parameters = labctl.fit(run).parameters
    for name, truth, precision in (("signal_angle_deg", 12, 0.05), ("length_m", 0.15, 1e-3)):
        assert parameters[name].sigma < precision
        assert parameters[name].value == pytest.approx(truth, abs=4 * parameters[name].sigma)


def with_number(text, place):
    def spoil(reply):
        numbers = list(re.finditer(rb"[-+\d.eE]+", reply[:200])) or [re.match(b"", reply)]
        start, end = numbers[place % len(numbers)].span()
        return reply[:start] + text + reply[end:]

    return spoil


SPOILERS = st.one_of(
    st.binary(max_size=40).map(lambda junk: lambda reply: junk + b"\n"),
    st.builds(
        with_number,
        st.sampled_from([b"0", b"-1", b"", b"nan", b"1e30", b"1e-30", b"1e-320", b"9.9e37", b"0.5"]),
        st.integers(0, 10),
    ),
)


def test_garbage_in_any_reply_ends_in_a_reading_or_a_named_error(lit_bench):
    bench = lit_bench()
    emulator, outcomes = bench.rack.servers["digitizer"].emulator, []

    @settings(max_examples=15)
    @given(st.integers(0, 14), SPOILERS)
    def check(target, spoil):
        wired = bench.digitizer
        digitizer = type(wired)(wired.address, name="digitizer", clock=bench.clock, dc_block=wired.dc_block)
        digitizer.link = SpoilingLink(emulator, digitizer.framing, target, spoil)
        with contextlib.closing(digitizer):
            failure = digitizer.trigger().exception()
        outcomes.append(failure)
        assert failure is None or isinstance(failure, labctl.InstrumentError), repr(failure)
        assert failure is None or str(failure).startswith("digitizer: ")

    check()
    assert any(outcomes)
