"""The SCPI drivers over VXI-11 and HiSLIP, as pyvisa-py speaks them, and the message for USB."""

import contextlib
import importlib.util

import pytest
import pyvisa
from benches import ANALYSERS
from lan_front_ends import Hislip, Vxi11

import labctl
from labctl.bench.simulation import start_emulators
from labctl.benchfile.load import load_bench
from labctl.devices.clock import WallClock
from labctl.devices.registry import driver_names
from labctl.devices.wire.link import Framing, LinkError
from labctl.devices.wire.transports import link_to
from labctl.sim.emulator import emulator_for

SPEED = 200
ON_LAN = [
    (role, name)
    for role in ("lo", "digitizer")
    for name in driver_names(role)
    if emulator_for(name) and not emulator_for(name).on_serial_port
]
both_protocols = pytest.mark.parametrize("protocol", [Vxi11, Hislip])


@pytest.fixture
def behind(monkeypatch):
    """Opens a served bench, with one role behind a front end. Returns it and its rack."""
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with contextlib.ExitStack() as stack:

        def open_one(protocol, role, **keys):
            keys = {f"instruments.{role}.{key}": value for key, value in keys.items()}
            keys["sim.speed"] = SPEED
            rack, config = start_emulators(load_bench("paper", keys), WallClock(SPEED), 1)
            stack.callback(rack.close)
            front = protocol(rack.servers[role])
            stack.callback(front.close)
            address = {f"instruments.{role}.address": front.address}
            return stack.enter_context(labctl.open_bench(config, address)), rack

        yield open_one


def beat_of(bench):
    for generator, frequency, level in ((bench.lo, 6.9458e9, -17), (bench.signal, 6.9459e9, -20)):
        generator.frequency.put(frequency)
        generator.power.put(level)
        generator.output.put(True)
    bench.digitizer.trigger().wait()
    return bench.digitizer.amplitude.get(), bench.digitizer.sigma.get()


@both_protocols
@pytest.mark.parametrize(("role", "driver"), ON_LAN)
def test_each_driver_reads_the_true_beat(behind, protocol, role, driver):
    bench, rack = behind(protocol, role, driver=driver, **({"dc_block": True} if driver in ANALYSERS else {}))
    amplitude, sigma = beat_of(bench)
    with rack.bench.lock:
        truth = abs(rack.bench.detector(0)[0][1])
    assert abs(amplitude - truth) < 5 * sigma < 0.3 * truth
    assert getattr(bench, role).incidents == []
    bench.close()
    assert not rack.bench.generators["lo"].on


@both_protocols
@pytest.mark.parametrize("fault", ["timeout", "late", "garbage", "drop"])
def test_a_wire_fault_never_gives_the_answer_to_another_question(behind, protocol, fault):
    bench, rack = behind(protocol, "lo", timeout="0.3 s")
    bench.lo.frequency.put(6.9e9)
    rack.inject(f"lo:{fault}")
    bench.lo.power.put(-21.5)
    assert [reading["value"] for reading in bench.lo.read().values()] == [6.9e9, -21.5, False]
    assert bench.lo.incidents


@both_protocols
def test_a_dead_instrument_gets_one_message(behind, protocol):
    bench, rack = behind(protocol, "lo", timeout="0.1 s")
    bench.lo.connect()
    rack.inject("lo:dead")
    with pytest.raises(labctl.InstrumentError, match=r"no reply within .* Check its power"):
        bench.lo.frequency.put(6.9e9)


def test_usb_without_its_packages_names_the_extra(monkeypatch):
    def refuse(_):
        raise ValueError("Please install PyUSB to use this resource type.")

    monkeypatch.setattr(pyvisa, "ResourceManager", refuse)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(LinkError, match=r'pip install "\.\[usb\]"'):
        link_to("USB0::0x0957::0x1F01::MY0::INSTR", Framing(), 1).open()
