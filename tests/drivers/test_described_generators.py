"""The drivers `scpi`, `pymeasure` and `qcodes`, which take a generator from the bench file alone."""

import contextlib
import importlib
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from invented_generator import OPTIONS, serving

import labctl as api
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.devices.families.description import DBM, HERTZ, is_on, measured
from labctl.devices.registry import driver_for
from labctl.runs.sweep_data import columns

ANRITSU = {"class": "pymeasure.instruments.anritsu.AnritsuMG3692C", "output": "output"}
AGILENT = {"class": "pymeasure.instruments.agilent.Agilent8257D", "output": "is_enabled"}
METHODS = {"on": "enable()", "off": "disable()"}
KEYSIGHT = {"class": "qcodes.instrument_drivers.Keysight.KeysightN5183B", "output": "rf_output"}
RIGOL = "qcodes_contrib_drivers.drivers.Rigol.Rigol_DSG3136B.RigolDSG3136B"


@pytest.fixture
def quux():
    with serving() as server:
        yield server


@pytest.fixture
def device():
    with contextlib.ExitStack() as stack:

        def make(driver, address, options, **more):
            if driver != "scpi":
                pytest.importorskip(options["class"].partition(".")[0], reason="it is not installed")
            made = driver_for("lo", driver)(address, name="lo", options=options, **more)
            return stack.enter_context(contextlib.closing(made))

        yield make


def write_bench(served, **lo):
    served.tables["instruments"]["lo"] |= lo
    Path("bench.toml").write_text(tomli_w.dumps(served.tables))


def sweep_then_switch_off(labctl, served):
    generator = served.bench.generators["lo"]
    labctl("check", "--json")
    assert not generator.on
    labctl("sweep", "--start", -4, "--stop", 20, "--points", 4, "--no-plot", "--json")
    table = columns(api.load_run("last"))
    truth = beat_amplitude(served.bench.truth, lo_angle=np.radians([-4, 4, 12, 20]))
    assert not table["flagged"].any()
    assert table["amplitude_v"] == pytest.approx(
        served.bench.detector_gain * truth, abs=6 * table["sigma_v"].max()
    )
    assert table["amplitude_v"].max() > 50 * table["sigma_v"].max()
    assert not generator.on
    generator.on = True
    labctl("off", "--set", "instruments.lo.options.power_range=a slip")
    assert not generator.on


def test_an_invented_dialect_sweeps_from_the_bench_file_alone(labctl, served):
    with serving(served.bench.generators["lo"]) as quux:
        write_bench(served, driver="scpi", address=quux.address, options=OPTIONS)
        sweep_then_switch_off(labctl, served)
    assert quux.heard.index("GATE SHUT") < quux.heard.index("GATE OPEN")


@pytest.mark.parametrize(("driver", "options"), [("pymeasure", ANRITSU), ("qcodes", KEYSIGHT)])
def test_another_projects_class_sweeps_from_the_bench_file_alone(labctl, served, driver, options):
    pytest.importorskip(driver, reason="it is not installed")
    write_bench(served, driver=driver, options=options)
    sweep_then_switch_off(labctl, served)


def test_an_off_that_does_not_work_ends_each_sweep_at_the_lowest_level(labctl, served, quux):
    write_bench(served, driver="scpi", address=quux.address, options=OPTIONS | {"off": "CLOSED"})
    quux.answer = lambda line, answer=quux.answer: answer(line).replace("SHUT", "CLOSED")
    for _ in range(2):
        complaint = labctl("sweep", exit_code=3).stderr
        assert "RF stays on" in complaint and "NOT SAFE: lo" in complaint
    assert quux.levels_radiated == {-80}


def test_no_level_is_set_once_off_has_failed(device, quux):
    lo = device("scpi", quux.address, OPTIONS | {"off": "CLOSED"})
    quux.answer = lambda line, answer=quux.answer: answer(line).replace("SHUT", "CLOSED")
    lo.power.put(5)
    for attempt in (lambda: lo.output.put(True), lambda: lo.power.put(5), lambda: lo.output.put(True)):
        with pytest.raises(api.InstrumentError, match=r"RF stays on.*by hand.*instruments\.lo\.options"):
            attempt()
    assert quux.levels_radiated == {-80}


@pytest.mark.parametrize("slip", [{"get_output": "GATE?"}, {"off": "CLOSED"}])
def test_rf_never_goes_on_unless_off_reads_back(device, quux, slip):
    with pytest.raises(api.InstrumentError, match="expected OPEN or"):
        device("scpi", quux.address, OPTIONS | slip).output.put(True)
    assert quux.levels_radiated == set()


def test_rf_never_goes_on_if_the_generator_refuses_off(device, dry_bench):
    bench = dry_bench()
    options = {"on": "1", "off": "NEVER", "get_error": ":SYST:ERR?"}
    bench.rack.servers["lo"].emulator.respond(":OUTP 0")
    lo = device("scpi", bench.lo.address, options)
    lo._read_output = lambda: bench.rack.bench.generators["lo"].on
    with pytest.raises(api.InstrumentError, match="refused RF off: -224"):
        lo.output.put(True)
    assert not bench.rack.bench.generators["lo"].on


def test_prepare_clears_a_correction_before_rf_goes_on_and_cannot_pass_the_limit(device, dry_bench):
    bench = dry_bench()
    generator = bench.rack.bench.generators["lo"]
    bench.rack.servers["lo"].emulator.respond(":POW 9;:CORR 1")
    lo = device("scpi", bench.lo.address, {"prepare": ":CORR 0"})
    lo.output.put(True)
    lo.stage()
    assert (generator.power, generator.on) == (9, True)
    for prepare, complaint in ((":POW 15", "max_power"), (":POW 0; :OUTP 1", "switched RF on")):
        bench.lo.power.put(0)
        with pytest.raises(api.InstrumentError, match=complaint):
            device("scpi", bench.lo.address, {"prepare": prepare}).output.put(True)
        assert not generator.on


def test_rounding_neither_moves_the_frequency_nor_passes_the_limit(device, quux):
    coarse = {"set_frequency": "TUNE {:.4f}", "set_power": "LOUD={:+.1f}"}
    lo = device("scpi", quux.address, OPTIONS | coarse, max_power=3.07)
    lo.power.put(3.07)
    lo.frequency.put(6_945_800_100)
    assert {"LOUD=+3.0", "TUNE 6945.8001"} <= set(quux.heard)
    with pytest.raises(api.InputError, match="Choose 6945800100 Hz"):
        lo.frequency.put(6_945_800_120)


def test_a_format_in_steps_of_a_beat_is_refused(device, quux):
    with pytest.raises(api.InputError, match="rounds to 100000 Hz"):
        device("scpi", quux.address, OPTIONS | {"set_frequency": "TUNE {:.1f}"})


def test_another_instrument_gets_no_command(device, quux):
    with pytest.raises(api.InstrumentError, match=r"QX-9 no\. 7.*options\.identity"):
        device("scpi", quux.address, OPTIONS | {"identity": "QX-10 (new"}).output.put(True)
    assert quux.heard == ["WHO"]


@pytest.mark.parametrize(
    ("driver", "name", "value"),
    [
        *(
            ("scpi", "set_frequency", f":FREQ {field}")
            for field in "{:e} {:g} {0.real} {!r} {}{} {:{}} {:999999999f} {x} 7e9 {};*RST".split()  # noqa: SIM905
        ),
        ("scpi", "set_power", ":POW {:.2f}\n:OUTP 1"),
        ("scpi", "set_power", ":POW {:.0f}"),
        ("scpi", "get_power", ":OUTP 1;:POW?"),
        ("scpi", "set_output", ""),
        ("scpi", "set_output", ":OUTP 1"),
        ("scpi", "get_output", ""),
        ("scpi", "off", "ON"),
        ("scpi", "off", ""),
        ("scpi", "off", "0;:OUTP 1"),
        ("scpi", "power_range", "13 dBm to -110 dBm"),
        ("scpi", "frequency_range", "9e3 to 3e9"),
        ("scpi", "frequency_resolution", "1 MHz"),
        ("scpi", "unlocked", ":ROSC:LOCK?"),
        ("scpi", "prepare", "*OPC?"),
        ("scpi", "terminator", ";"),
        ("pymeasure", "class", "this.s"),
        ("pymeasure", "class", "pymeasure_extra.instruments.A"),
        ("pymeasure", "class", KEYSIGHT["class"]),
        ("pymeasure", "output", ""),
        ("qcodes", "class", "qcodes.instrument_drivers.__main__.A"),
        ("qcodes", "power", "power.__class__"),
    ],
)
def test_a_slip_in_the_description_is_named_even_in_a_dry_run(driver, name, value):
    options = {"scpi": {"on": 1, "off": 0}, "pymeasure": ANRITSU, "qcodes": KEYSIGHT}[driver] | {name: value}
    with pytest.raises(api.InputError, match=rf"^instruments\.lo\.options\.{name}: "):
        api.open_bench("paper", {"instruments.lo": {"driver": driver, "options": options}}, sim=True)


def test_replies_with_labels_and_units():
    assert measured("4.00000000MHz", HERTZ) == measured("FREQ 4", HERTZ, 1e6) == 4e6
    assert [is_on(reply, "0", "1") for reply in ("OFF", "+1", "MUTE=0")] == [True, False, True]
    assert [is_on(reply, 1, 0) for reply in ("+1.000000E+00", "0.00", '"ON"')] == [True, False, True]
    for reply in ("ERR -113", "107 dBuV", "9.9e37", ""):
        with pytest.raises(api.InstrumentError):
            measured(reply, DBM)


@pytest.mark.parametrize(
    ("driver", "options", "complaint"),
    [
        ("pymeasure", ANRITSU | {"class": "pymeasure.instruments.anritsu.AnritsuMG3692"}, "Did you mean"),
        ("pymeasure", ANRITSU | {"class": "pymeasure.instruments.instrument.VISAAdapter"}, "no VISA instr"),
        ("pymeasure", ANRITSU | {"class": "pymeasure.instruments.nobody.A"}, "cannot be imported"),
        ("pymeasure", ANRITSU | {"output": "outptu"}, "Did you mean output"),
        ("pymeasure", AGILENT, "refuses False for is_enabled"),
        ("pymeasure", AGILENT | METHODS | {"off": "disabel()"}, "no method"),
        ("qcodes", KEYSIGHT | {"output": "status"}, "is not in KeysightN5183B"),
        ("qcodes", KEYSIGHT | {"power": "frequency"}, "is in Hz"),
        ("qcodes", KEYSIGHT | {"output": "timeout"}, "not read from the generator"),
    ],
)
def test_a_wrong_class_or_name_leaves_rf_off(device, dry_bench, driver, options, complaint):
    bench = dry_bench()
    with pytest.raises((api.InputError, api.InstrumentError), match=complaint):
        device(driver, bench.lo.address, options).output.put(True)
    assert not bench.rack.bench.generators["lo"].on


@pytest.mark.parametrize(("driver", "options"), [("pymeasure", AGILENT | METHODS), ("qcodes", KEYSIGHT)])
def test_limits_read_back_and_retries_hold_for_a_class(device, dry_bench, driver, options, wire):
    bench = dry_bench()
    generator, lo = bench.rack.bench.generators["lo"], device(driver, bench.lo.address, options, timeout=0.2)
    with pytest.raises(api.InputError, match="max_power"):
        lo.power.put(11)
    lo.output.put(True)
    for level, kind in enumerate(["timeout", "garbage", "drop"]):
        bench.rack.inject(f"lo:{kind}")
        lo.power.put(-level)
        assert (generator.power, generator.on, len(lo.incidents)) == (-level, True, level + 1)
    assert any("POW" in line for line in wire())
    if driver == "pymeasure":
        with pytest.raises(api.InstrumentError, match="reads 6950123000 Hz"):
            lo.frequency.put(6_950_123_400)
    bench.rack.inject("lo:reset")
    assert "reads off" in lo.fault.get()


def test_a_class_that_takes_only_words_for_its_switch(device, dry_bench):
    bench = dry_bench()
    emulator = bench.rack.servers["lo"].emulator
    emulator.respond = lambda line, respond=emulator.respond: respond(line.replace("LEV", "POW"))
    lo = device("qcodes", bench.lo.address, {"class": RIGOL, "power": "level", "output": "output"})
    lo.output.put(True)
    assert emulator.generator.on
    lo.make_safe()
    assert not emulator.generator.on


def test_someone_elses_run_imports_no_class(labctl, monkeypatch):
    def guarded_import(name, *more, real=importlib.import_module):
        assert not name.startswith("pymeasure")
        return real(name, *more)

    monkeypatch.setattr(importlib, "import_module", guarded_import)
    lo = {"driver": "pymeasure", "options": ANRITSU | {"power_range": "-30 dBm to 0 dBm"}}
    Path("theirs.toml").write_text(tomli_w.dumps({"instruments": {"lo": lo}}))
    dry = ("--sim", "--bench", "theirs.toml", "--points", 15)
    assert "-30 to 0 dBm" in labctl("sweep", *dry, "--set", "lo.power=-40dBm", exit_code=2).stderr
    assert "not rehearsed" in labctl("sweep", *dry, "--fault", "rail:stall@9s", exit_code=3).stderr
    for command in ("runs", "resume last", "fit last", "export last --out a.csv"):
        labctl(*command.split())
    assert api.load_run("last").bench.instruments.lo.options["class"] == ANRITSU["class"]


def test_resume_takes_commands_only_from_the_users_own_bench_file(labctl, served):
    with serving(served.bench.generators["lo"]) as quux:
        write_bench(served, driver="scpi", address=quux.address, options=OPTIONS)

        def reset_at_the_first_point(name, document):
            if name == "event" and "digitizer_amplitude" in document["data"]:
                served.inject("rail:unhomed")

        with api.open_bench() as bench, pytest.raises(api.InstrumentError):
            api.sweep(bench, -5, 5, 5, callbacks=[reset_at_the_first_point])
        Path("bench.toml").rename("mine.toml")
        quux.heard.clear()
        assert "--bench" in labctl("resume", "last", exit_code=2).stderr
        assert quux.heard == []
        labctl("home", "--bench", "mine.toml", input="y\n")
        labctl("resume", "last", "--bench", "mine.toml")


def test_the_tables_of_the_manual_are_valid(dry_bench):
    page = (Path(__file__).parents[2] / "docs" / "any-generator.md").read_text("utf-8")
    tables = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert len(tables) >= 5
    for table in tables:
        with api.open_bench("paper", table, sim=True) as bench:
            assert bench.lo.problems() == []
