"""Other people's clients and the manual's ready tables see each other's settings."""

import contextlib
import re
import tomllib
from pathlib import Path

import pytest

from labctl.devices.drivers.scpi import Scpi

PAGE = Path(__file__).parents[2] / "docs" / "any-generator.md"


@pytest.fixture
def described(dry_bench):
    """The table under a heading, on the plain emulator, set and switched on."""
    with contextlib.ExitStack() as stack:

        def switched_on(heading, identity):
            text = re.search(rf"### {heading}.*?```toml\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1]
            bench = dry_bench("instruments.lo.driver=scpi")
            emulator = bench.rack.servers["lo"].emulator
            emulator.identity, respond = identity, emulator.respond
            emulator.respond = lambda line: respond(re.sub("^:?LEV", ":POW", line))  # Rigol's word
            options = tomllib.loads(text)["instruments"]["lo"]["options"]
            lo = stack.enter_context(contextlib.closing(Scpi(bench.lo.address, name="lo", options=options)))
            lo.frequency.put(6_950_123_456.78)
            lo.power.put(-17.25)
            lo.output.put(True)
            return lo

        yield switched_on


@pytest.mark.filterwarnings("ignore:It is not known whether this device:FutureWarning")
def test_anapico(described):
    anapico = pytest.importorskip("pymeasure.instruments.anapico", reason="PyMeasure is not installed")
    lo = described("AnaPico", "Berkeley Nucleonics Corporation,MODEL 845,SIMULATED,1")
    client = anapico.APSIN12G(lo.address, visa_library="@py", read_termination="\n")
    with contextlib.closing(client.adapter):
        assert (client.frequency, client.power) == (6_950_123_456.78, -17.25)
        client.frequency, client.power = 7.1e9, -3.5
        client.disable_rf()
        assert client.power == -3.5
    assert (lo.frequency.get(), lo.power.get(), lo.output.get()) == (7.1e9, -3.5, False)


def test_rigol(described):
    rigol = pytest.importorskip("qcodes_contrib_drivers.drivers.Rigol.Rigol_DSG3136B", reason="not installed")
    lo = described("Rigol", "RIGOL TECHNOLOGIES,DSG3136B,SIMULATED,1")
    with contextlib.closing(rigol.RigolDSG3136B("generator", lo.address, visalib="@py")) as client:
        assert (client.frequency(), client.level(), client.output()) == (6_950_123_456.78, -17.25, "ON")
        client.frequency(7.1e9)
        client.level(-3.5)
        client.output("OFF")
        assert client.output() == "OFF"
    assert (lo.frequency.get(), lo.power.get(), lo.output.get()) == (7.1e9, -3.5, False)
