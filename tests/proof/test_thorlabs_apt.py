"""pylablib's and QMI's drivers against our emulator. Both work in degrees, with their own factors."""

import contextlib
from unittest.mock import MagicMock

import pytest


def apt_bench(dry_bench, stage):
    return dry_bench("instruments.rail.driver=thorlabs-apt", f"instruments.rail.options.stage={stage}")


@pytest.mark.parametrize(("stage", "scale"), [("K10CR1", "stage"), ("PRM1Z8", "stage"), ("HDR50", "HDR50")])
def test_pylablib_agrees_in_degrees(dry_bench, stage, scale):
    kinesis = pytest.importorskip("pylablib.devices.Thorlabs.kinesis", reason="needs pylablib")
    bench = apt_bench(dry_bench, stage)
    rail, truth = bench.rail, bench.rack.bench.stages["rail"]
    rail.home().wait()
    rail.move(-72.5)
    rail.close()
    connection = ("serial", {"port": rail.address})
    with contextlib.closing(kinesis.KinesisMotor(connection, scale=scale)) as theirs:
        assert theirs.get_scale_units() == "deg"
        assert theirs.get_position() == pytest.approx(-72.5, abs=1e-3)
        assert theirs.get_velocity_parameters() == pytest.approx((0, 10, 10), rel=5e-3)
        assert theirs.get_gen_move_parameters().backlash_distance == 0
        direction, switch, speed, offset = theirs.get_homing_parameters()
        assert (direction, switch) == ("reverse", "reverse")
        assert (speed, offset) == pytest.approx(
            (rail._stage.homing_speed, rail._stage.homing_offset), rel=1e-3
        )
        assert {"homed", "enabled"} <= set(theirs.get_status())
        theirs.setup_velocity(acceleration=15, max_velocity=4)
        theirs.move_to(33.25)
        theirs.get_position()
        assert (truth.speed, truth.acceleration) == pytest.approx((4, 15), rel=5e-3)
        bench.clock.sleep(1)
        assert theirs.is_moving()
        bench.clock.sleep(60)
        assert not theirs.is_moving()
    assert (rail.position, truth.position) == pytest.approx((33.25, 33.25), abs=1e-3)


def test_qmi_agrees_on_a_serial_port(dry_bench, pseudo_terminal):
    k10cr1 = pytest.importorskip("qmi.instruments.thorlabs.k10cr1", reason="needs QMI")
    bench = apt_bench(dry_bench, "K10CR1")
    bench.rail.move(7.5)
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    theirs = k10cr1.Thorlabs_K10CR1(MagicMock(), "rail", f"serial:{port}")
    theirs.open()
    with contextlib.closing(theirs):
        assert theirs.get_absolute_position() == pytest.approx(7.5, abs=1e-4)
        assert (theirs.get_velocity(), theirs.get_acceleration()) == pytest.approx((10, 10), rel=1e-3)
        assert theirs.get_motor_status().homed
        theirs.move_relative(-2.5)
        theirs.get_absolute_position()
    bench.clock.sleep(5)
    assert bench.rack.bench.stages["rail"].position == pytest.approx(5, abs=1e-4)
