"""`labctl init --ask`, against the emulators as `labctl sim serve` runs them."""

import contextlib
import copy
import re
import socket
import tomllib
from pathlib import Path

import pytest

import labctl as api
from labctl.bench import first_contact
from labctl.bench.simulation import start_emulators
from labctl.bench.unknown_generator import BY_MAKER
from labctl.benchfile.load import load_bench
from labctl.devices.clock import WallClock
from labctl.devices.registry import driver_for, driver_names
from labctl.sim.emulator import emulator_for

DRIVERS = [(kind, name) for kind in first_contact.KINDS for name in driver_names(kind) if emulator_for(name)]


@pytest.fixture
def serve(monkeypatch):
    for wait in ("BOOT_SECONDS", "WINDFREAK_SECONDS"):
        monkeypatch.setattr(first_contact, wait, first_contact.REPLY_SECONDS)
    with contextlib.ExitStack() as stack:

        def start(**drivers):
            config = load_bench(
                "paper", {f"instruments.{role}.driver": name for role, name in drivers.items()}
            )
            rack, _ = start_emulators(config, WallClock(100), seed=1)
            return stack.enter_context(contextlib.closing(rack))

        yield start


def state(rack, role):
    bench, emulator = rack.bench, rack.servers[role].emulator
    lasers = {name: (laser.current, laser.piezo, laser.locked) for name, laser in bench.lasers.items()}
    settings = getattr(emulator, "settings", None), getattr(emulator, "eeprom_writes", 0)
    return copy.deepcopy((bench.generators, lasers, settings, bench.stages["rail"].moving, rack.rail_travel))


@pytest.mark.parametrize("wiring", ["as served", "on a serial port"])
def test_every_driver_is_found_and_nothing_changes(serve, request, wiring):
    racks, addresses = {}, {}
    for kind, name in DRIVERS:
        if wiring == "as served" or emulator_for(name).on_serial_port or kind == "probe":
            racks[kind, name] = rack = serve(**{kind: name})
            addresses[kind, name] = rack.servers[kind].address
            if wiring != "as served":  # where each question meets what the one before has left
                addresses[kind, name] = request.getfixturevalue("pseudo_terminal")(rack.servers[kind].port)
    before = {key: state(rack, key[0]) for key, rack in racks.items()}
    contacts = first_contact.contact_all(addresses.values())
    assert [(found.kind, found.driver, found.trouble) for found in contacts] == [(*key, "") for key in racks]
    assert {key: state(rack, key[0]) for key, rack in racks.items()} == before
    for found in contacts:
        if found.kind != "digitizer":
            device = driver_for(found.kind, found.driver)(found.address, name=found.kind, **found.keys)
            with contextlib.closing(device):
                assert [problem.text for problem in device.problems() if problem.fatal] == [], found.driver


def test_the_file_passes_check_and_says_how_roles_were_given(labctl, serve):
    rack = serve(lo="rohde-schwarz", signal="scpi", rail="grbl", digitizer="rigol-dho")
    roles = ("lo", "signal", "rail", "probe", "coupling", "digitizer")
    said = labctl("init", "--ask", *(rack.servers[role].address for role in roles), "mine.toml").stdout
    assert "lo and signal follow the order of your addresses" in said and "signal: no driver knows" in said
    tables = load_bench("mine.toml").instruments.by_role()
    assert {role: table.address for role, table in tables.items()} == {
        r: rack.servers[r].address for r in roles
    }
    assert tables["signal"].options["power_range"] == "-200 dBm to 60 dBm"
    assert ":CORR:STAT 0" in tables["signal"].options["prepare"]
    with api.open_bench("mine.toml") as bench:
        assert [report.problems for report in api.check(bench) if report.role != "rail"] == [[]] * 5


def test_a_silent_address_loses_nothing_else(labctl, serve, monkeypatch):
    monkeypatch.setattr(first_contact, "FIRST_REPLY_SECONDS", 0.3)
    rack = serve(lo="windfreak-synthhd")
    rack.inject("signal:dead")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # and does not listen
        closed = f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        silent = rack.servers["signal"].address
        assert "no file was written" in labctl("init", "--ask", closed, exit_code=3).stderr
        [result] = labctl("init", "--ask", silent, rack.servers["lo"].address, closed, "--json").objects
    assert [entry["address"] for entry in result["left_out"]] == [silent, closed]
    assert "does not answer" in result["left_out"][0]["reason"]
    instruments = load_bench("bench.toml").instruments
    assert (instruments.signal.address, instruments.signal.channel) == (instruments.lo.address, 2)


def test_a_reply_stays_text_and_only_a_generator_gets_a_table(labctl, serve):
    rack = serve(lo="scpi")
    hostile = "A\"\\1\x1b[2J\r[lo]\rpower = 30 #,{0}'(,1,1"
    rack.servers["lo"].emulator.identity = rack.servers["digitizer"].emulator.identity = hostile
    said = labctl("init", "--ask", rack.servers["lo"].address, rack.servers["digitizer"].address).stdout
    assert "\x1b" not in said and "does not answer as a generator does" in said
    config = load_bench("bench.toml")
    assert config.instruments.lo.options["identity"] == hostile.removesuffix(",1,1")
    assert (config.lo, config.instruments.signal.address) == (load_bench("typical").lo, "")


def test_an_analyser_is_never_declared_safe_from_dc(labctl, serve):
    rack = serve(digitizer="keysight-xseries")
    assert "Fit a DC block" in labctl("init", "--ask", rack.servers["digitizer"].address).stdout
    assert not load_bench("bench.toml").instruments.digitizer.dc_block


def test_nothing_is_asked_in_vain_or_of_an_instrument_in_use(labctl, serve, wire):
    rack = serve()
    address = rack.servers["lo"].address
    assert "not an address" in labctl("init", "--ask", address, "lab-pc", exit_code=2).stderr
    with api.open_bench("paper", {f"instruments.{r}.address": s.address for r, s in rack.servers.items()}):
        assert "in use by another labctl" in labctl("init", "--ask", address, exit_code=3).stderr
    labctl("init", "mine")
    assert "exists" in labctl("init", "mine", "--ask", address, exit_code=2).stderr
    assert wire() == []


def test_the_ready_tables_are_those_of_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "any-generator.md").read_text("utf-8")
    in_manual = {}
    for text in re.findall(r"```toml\n(.*?)```", page.partition("## Ready tables")[2], re.DOTALL):
        options = tomllib.loads(text)["instruments"]["lo"]["options"]
        del options["frequency_range"], options["power_range"]
        in_manual[options.pop("identity")] = options
    assert in_manual == BY_MAKER
