import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

import labctl
from labctl.bench.readiness import check

ONE_BOX = (
    "instruments.lo.driver=windfreak-synthhd",
    "instruments.signal.driver=windfreak-synthhd",
    "instruments.signal.channel=2",
)


@pytest.fixture
def bench(dry_bench):
    return dry_bench(*ONE_BOX)


@pytest.fixture
def box(bench):
    return bench.rack.servers["lo"].emulator


def test_one_box_has_one_link_and_one_reference(dry_bench):
    bench = dry_bench(*ONE_BOX, "instruments.signal.timeout=2s", "sim.flaws.reference_offset=1e-6")
    assert bench.lo.link is bench.signal.link
    bench.lo.frequency.put(7e9)
    bench.signal.frequency.put(7.0001e9)
    assert bench.rack.bench.beat_frequency == 100e3
    assert [finding.warnings + finding.problems for finding in check(bench)[:2]] == [[], []]


def test_two_threads_never_set_each_others_output(bench):
    # https://github.com/pyvisa/pyvisa/issues/726
    def step_through(generator, levels):
        for level in levels:
            generator.power.put(level)

    with ThreadPoolExecutor() as pool:
        list(pool.map(step_through, (bench.lo, bench.signal), (range(-10, 0), range(-30, -20))))
    assert [generator.power for generator in bench.rack.bench.generators.values()] == [-1, -21]


@pytest.mark.parametrize("size", [1, 3, 100])
def test_writes_that_are_merged_or_cut_are_still_told_apart(box, size):
    # https://github.com/nominal-io/instro/issues/156
    commands = [b"C1", b"f6950.1", b"W-20.0", b"-", b"v1", b"W?", b"p", b"D0", b"/0"]
    stream, found, pending = b"".join(commands), [], b""
    for start in range(0, len(stream), size):
        messages, pending = box.split(pending + stream[start : start + size], quiet=False)
        found += messages
    assert (found, box.split(pending, quiet=True)) == (commands[:-1], ([b"/0"], b""))


def test_no_number_writes_the_eeprom(bench, box):
    bench.lo.stage()
    bench.lo.frequency.put(15e9)
    bench.lo.power.put(1e-7)
    assert box.eeprom_writes == 0
    bench.lo.link.query("W1e-07W?")
    assert box.eeprom_writes == 1


def test_a_frequency_off_the_grid_is_refused(bench, box):
    with pytest.raises(labctl.InputError, match=r"grid of 100 Hz. Choose 6950123500 Hz"):
        bench.lo.frequency.put(6_950_123_456.7)
    box.outputs[0].settings["i"] = 0.1
    bench.lo.stage()
    bench.lo.frequency.put(6_950_123_456.7)
    assert bench.rack.bench.generators["lo"].frequency == pytest.approx(6_950_123_456.7, abs=1e-3)


def test_a_level_that_it_cannot_calibrate_is_named(bench):
    bench.lo.max_power = 20
    with pytest.raises(labctl.InstrumentError, match=r"^lo: at 19 dBm its output is unlevelled"):
        bench.lo.power.put(19)


def test_it_stays_muted_without_a_lock(bench):
    bench.rack.inject("signal:unlock")
    with pytest.raises(labctl.InstrumentError, match=r"^signal: its frequency is unlocked"):
        bench.signal.output.put(True)
    assert not bench.rack.bench.generators["signal"].on


def test_staging_stops_modulation_and_keeps_an_external_reference(bench, box):
    box.settings |= {"x": 0, "*": 10, "c": 1, "w": 4}
    box.outputs[1].settings["A"] = 1
    bench.signal.stage()
    assert (box.settings["c"], box.settings["w"], box.outputs[1].settings["A"]) == (0, 0, 0)
    assert bench.signal.reference.get() == "external"
    [problem] = bench.signal.problems()
    assert "10 MHz" in problem.text and not problem.fatal


@pytest.mark.parametrize(
    ("hardware", "variant", "highest"), [("1.4a", "", 14e9), ("2.06", "HD", 15e9), ("2.06", "HDPRO", 24e9)]
)
def test_each_version_has_its_range(bench, box, hardware, variant, highest):
    box.hardware, box.variant = hardware, variant
    bench.lo.connect()
    assert bench.lo.frequency_range[1] == pytest.approx(highest)


def test_both_outputs_work_on_one_serial_port_and_after_a_late_reply(bench, pseudo_terminal):
    server = bench.rack.servers["lo"]
    port, server.late_by = pseudo_terminal(server.port), 0.3
    lo, signal = (type(bench.lo)(port, name=f"out{n}", channel=n, timeout=0.2) for n in (1, 2))
    with contextlib.closing(lo):
        lo.power.put(-7)
        signal.power.put(-9)
        bench.rack.inject("lo:late")
        assert (lo.frequency.get(), signal.power.get(), lo.power.get()) == (1e9, -9, -7)
    assert "asked again" in lo.incidents[0]
