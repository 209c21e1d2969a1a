"""Synthesizers, lasers and shutters meet any reply with a value or with an error that names them."""

import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spoiling import SpoilingLink

import labctl
from labctl.devices.registry import driver_names
from labctl.sim.emulator import emulator_for

SETTINGS = {
    "lo": {"frequency": 7e9, "power": -10, "output": True},
    "probe": {"current": 0.1, "piezo": 70, "enabled": True},
    "shutter": {"output": True},
}
NUMBERS = [b"0", b"-1", b"2", b"", b"nan", b"1e30", b"1e-320", b"9.9e37", b"0.5", b"1;1", b"#t"]
JUNK = st.one_of(st.binary(max_size=20), st.text(' ,;"#01.e-\r', max_size=8).map(str.encode))


@pytest.mark.parametrize(
    ("role", "driver"),
    [(role, name) for role in SETTINGS for name in driver_names(role) if emulator_for(name)],
)
def test_garbage_in_any_reply_ends_in_a_value_or_a_named_error(dry_bench, role, driver):
    bench = dry_bench(f"instruments.{role}.driver={driver}")
    wired, emulator, failures = getattr(bench, role), bench.rack.servers[role].emulator, []

    @settings(max_examples=25)
    @given(st.integers(0, 15), st.one_of(JUNK, st.tuples(st.sampled_from(NUMBERS), st.integers(0, 5))))
    def check(target, junk):
        def spoil(reply):
            if isinstance(junk, bytes):
                return junk + wired.framing.read_end
            numbers = list(re.finditer(rb"[-+]?\d[-+\d.E]*|#[tf]", reply)) or [re.match(b"", reply)]
            start, end = numbers[junk[1] % len(numbers)].span()
            return reply[:start] + junk[0] + reply[end:]

        device = type(wired)(wired.address, name=role, clock=bench.clock)
        device.link = SpoilingLink(emulator, device.framing, target, spoil)
        with contextlib.closing(device):
            try:
                device.problems()
                for name, value in SETTINGS[role].items():
                    getattr(device, name).put(value)
                device.read_configuration()
                device.make_safe()
            except (labctl.InstrumentError, labctl.InputError) as error:  # a spoilt limit refuses a setting
                failures.append(str(error))

    check()
    assert failures
    assert [failure for failure in failures if not failure.startswith(role)] == []
