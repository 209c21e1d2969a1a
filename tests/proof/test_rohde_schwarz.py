"""Other people's clients and our driver see each other's settings."""

import contextlib

import pytest

SET_BY_US, SET_BY_THEM = (6_950_123_456.78, -17.25, True), (7.1e9, -3.5, False)


@pytest.fixture
def generator(dry_bench):
    def switched_on(model):
        bench = dry_bench("instruments.lo.driver=rohde-schwarz")
        bench.rack.servers["lo"].emulator.model = model
        bench.lo.stage()
        for setting, value in zip(
            (bench.lo.frequency, bench.lo.power, bench.lo.output), SET_BY_US, strict=True
        ):
            setting.put(value)
        return bench

    return switched_on


def ours(lo):
    assert lo.link.query(":SYST:ERR?") == '0,"No error"'
    return lo.frequency.get(), lo.power.get(), lo.output.get()


@pytest.mark.parametrize(
    ("model", "module", "name"),
    [
        ("SGS100A", "qcodes.instrument_drivers.rohde_schwarz", "RohdeSchwarzSGS100A"),
        ("SMB100A", "qcodes_contrib_drivers.drivers.RohdeSchwarz.SMB100A", "RohdeSchwarz_SMB100A"),
    ],
)
def test_qcodes(generator, model, module, name):
    drivers = pytest.importorskip(module, reason=f"{module.partition('.')[0]} is not installed")
    lo = generator(model).lo
    with contextlib.closing(getattr(drivers, name)("generator", lo.address, visalib="@py")) as client:
        assert client.IDN()["model"] == model
        assert (client.frequency(), client.power(), client.status()) == SET_BY_US
        assert not client.pulsemod_state()
        client.frequency(7.1e9)
        client.power(-3.5)
        client.off()
        assert not client.status()
    assert ours(lo) == SET_BY_THEM


def test_the_makers_client(generator):
    rs = pytest.importorskip("RsSmab", reason="RsSmab is not installed")
    bench = generator("SMA100B")
    with contextlib.closing(rs.RsSmab(bench.lo.address, options="SelectVisa='socket'")) as client:
        source, output = client.source, client.output.state
        frequency, level = source.frequency.cw, source.power.level.immediate
        assert (frequency.get_value(), level.get_amplitude(), output.get_value()) == SET_BY_US
        assert (source.frequency.get_mode().name, source.power.get_mode().name) == ("CW", "CW")
        assert (source.modulation.all.get_state(), level.get_offset()) == (False, 0)
        frequency.set_value(7.1e9)
        level.set_offset(10)
        level.set_amplitude(6.5)
        output.set_value(False)
        source.roscillator.set_source(rs.enums.SourceInt.EXTernal)
        assert (*ours(bench.lo), bench.lo.reference.get()) == (*SET_BY_THEM, "external")
        bench.rack.servers["lo"].emulator.unlocked = True
        assert client.system.error.get_static() in bench.lo.fault.get()


def test_what_the_makers_client_leaves_on_is_cleared_and_its_limit_is_kept(generator):
    rs = pytest.importorskip("RsSmab", reason="RsSmab is not installed")
    bench = generator("SMA100B")
    with contextlib.closing(rs.RsSmab(bench.lo.address, options="SelectVisa='socket'")) as client:
        source = client.source
        source.correction.set_state(True)
        source.frequency.multiplier.set_value(2)
        source.power.limit.set_amplitude(3)
        bench.lo.unstage()
        bench.lo.stage()
        assert (source.correction.get_state(), source.frequency.multiplier.get_value()) == (False, 1)
        assert bench.lo.power_range[1] == source.power.limit.get_amplitude() == 3
