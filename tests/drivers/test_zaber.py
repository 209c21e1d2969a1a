import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.devices.drivers.zaber import checksum, parse_reply
from labctl.devices.wire.link import LinkError


def test_checksums_are_those_of_the_protocol():
    assert checksum("1 1 get pos") == 0xAC
    assert checksum("01 1 OK IDLE -- 1000") == 0xFB


@given(st.integers(1, 26), st.characters(min_codepoint=32, max_codepoint=126))
def test_a_reply_with_one_wrong_character_is_garbled(place, character):
    body = "01 1 07 OK IDLE -- 1000"
    line = f"@{body}:{checksum(body):02X}"
    assert parse_reply(line)[1].data == "1000"
    if line[place] not in (character, ":"):
        with pytest.raises(LinkError):
            parse_reply(line[:place] + character + line[place + 1 :])


def test_an_unhomed_stage_does_not_report_a_misleading_position(dry_bench):
    # https://github.com/labscript-suite/labscript-devices/issues/39
    bench = dry_bench()
    bench.rail.move(20)
    bench.rack.inject("rail:unhomed")
    with pytest.raises(labctl.InstrumentError, match="not homed"):
        bench.rail.read()


def test_a_move_that_ends_one_count_off_has_arrived(dry_bench):
    # Reported of a Thorlabs stage, in pull request 179 of PnPQ.
    bench = dry_bench()
    stage = bench.rack.bench.stages["rail"]
    move_to = stage.move_to
    stage.move_to = lambda position: move_to(position - bench.rail.step)
    bench.rail.move(0)
    assert bench.rail.position == -bench.rail.step


def test_an_alert_is_not_taken_for_a_reply(dry_bench):
    bench = dry_bench()
    bench.rack.servers["rail"].emulator.alerts = True
    bench.rail.move(3)
    assert bench.rail.position == pytest.approx(3)
    assert not bench.rail.incidents


def test_two_stages_share_a_chain(dry_bench):
    bench = dry_bench("instruments.signal_rail.channel=2")
    assert bench.rail.link is bench.signal_rail.link
    bench.rail.move(3)
    bench.signal_rail.move(-6)
    assert [stage.position for stage in bench.rack.bench.stages.values()] == pytest.approx([3, -6])


def test_the_size_of_a_step_is_read_from_the_stage(dry_bench, monkeypatch):
    monkeypatch.setattr("labctl.sim.emulators.zaber.MICROSTEPS_PER_TURN", 2_304_000)
    monkeypatch.setattr("labctl.sim.emulators.zaber.PER_DEGREE", 6400)
    bench = dry_bench()
    bench.rail.move(10)
    assert bench.rack.bench.stages["rail"].position == pytest.approx(10)


def test_old_firmware_is_named(dry_bench):
    bench = dry_bench()
    bench.rack.servers["rail"].emulator.devices[1].knows_its_turn = False
    with pytest.raises(labctl.InstrumentError, match=r"firmware is older than 6\.20"):
        bench.rail.connect()


@pytest.mark.parametrize("flag", ["FO", "FH", "FV"])
def test_a_driver_that_is_off_must_be_enabled_before_homing(dry_bench, flag):
    bench = dry_bench()
    bench.rack.servers["rail"].emulator.devices[1].driver_fault = flag
    assert "enable the driver" in bench.rail.fault.get()
    with pytest.raises(labctl.InstrumentError, match="enable the driver"):
        bench.rail.home().wait()


@pytest.mark.parametrize(("angle", "warned"), [(-20, True), (20, False)])
def test_homing_from_below_the_mark_is_warned_of(dry_bench, caplog, angle, warned):
    rail = dry_bench().rail
    rail.move(angle)
    rail.home().wait()
    assert ("nearly a whole turn" in caplog.text) == warned
