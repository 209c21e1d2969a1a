import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.devices.drivers.newport_esp import parse_error
from labctl.devices.wire.link import LinkError


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.rail.driver=newport-esp")


@pytest.fixture
def controller(bench):
    return bench.rack.servers["rail"].emulator


@given(st.text().filter(lambda text: text.count(",") < 2))
def test_garbage_is_no_error_entry(text):
    assert parse_error("0, 451322, NO ERROR DETECTED") == (0, "NO ERROR DETECTED")
    with pytest.raises(LinkError):
        parse_error(text)


def test_small_negative_moves_are_not_refused(bench):
    # https://github.com/QuTech-Delft/QMI/issues/63
    for angle in (-0.0005, -0.001, -1):
        bench.rail.move(angle)
        assert bench.rail.position == pytest.approx(angle, abs=1e-6)


def test_a_silent_refusal_is_found_in_the_error_queue(bench, controller):
    bench.rail.connect()
    controller.axes[1].high = 5
    with pytest.raises(labctl.InstrumentError, match=r"106 \(positive software limit"):
        bench.rail.move(6)


def test_an_old_error_is_not_blamed_on_a_move(bench, controller):
    controller.errors += [6, 106]
    bench.rail.move(6)
    assert bench.rail.position == 6


def test_the_controllers_soft_limits_are_kept(bench, controller):
    controller.axes[1].low = -5
    with pytest.raises(labctl.InputError, match="outside its travel of -5"):
        bench.rail.move(-6)


def test_an_axis_in_millimetres_is_refused(bench, controller):
    controller.axes[1].unit = 2
    with pytest.raises(labctl.InstrumentError, match="does not count in degrees"):
        bench.rail.connect()


def test_it_warns_that_homing_is_unknown_until_it_has_homed(bench):
    [problem] = bench.rail.problems()
    assert not problem.fatal
    assert "cannot tell whether it was homed" in problem.text
    bench.rail.home().wait()
    assert bench.rail.problems() == []


def test_turning_the_motor_on_by_hand_does_not_bring_the_reference_back(bench, controller):
    bench.rail.move(10)
    bench.rack.inject("rail:reset")
    assert "not homed" in bench.rail.fault.get()
    controller.axes[1].motor_on = True
    assert "not homed" in bench.rail.fault.get()


def test_a_homing_that_is_refused_leaves_it_unhomed(bench, controller):
    respond = controller.respond
    controller.respond = lambda message: respond(message.replace("OR", "XX"))
    with pytest.raises(labctl.InstrumentError, match="error 6"):
        bench.rail.home().wait()
    assert "not homed" in bench.rail.fault.get()
    assert not controller.axes[1].motor_on


def test_two_horns_share_a_controller_and_a_stall_is_its_own_axis(dry_bench):
    drivers = (f"instruments.{role}.driver=newport-esp" for role in ("rail", "signal_rail"))
    bench = dry_bench(*drivers, "instruments.signal_rail.channel=3")
    bench.signal_rail.depart(30, 10).wait()
    bench.rack.inject("signal_rail:stall")
    bench.rail.move(3)
    assert bench.rail.position == 3
    with pytest.raises(labctl.InstrumentError, match=r"signal_rail: .*motor is off"):
        bench.signal_rail.arrive().wait()


def test_a_homing_mode_that_seeks_no_switch_is_refused(bench, controller):
    bench.rail.move(10)
    bench.rack.inject("rail:reset")
    controller.axes[1].home_mode = 0
    with pytest.raises(labctl.InstrumentError, match="1OM1"):
        bench.rail.home().wait()
    assert "not homed" in bench.rail.fault.get()


def test_a_controller_that_does_not_tell_its_homing_mode_is_homed(bench, controller):
    respond = controller.respond
    controller.respond = lambda message: respond(message.replace("OM?", "XX?"))
    bench.rail.home().wait()
    assert (bench.rail.problems(), bench.rail.incidents) == ([], [])


def test_an_unused_encoder_setting_does_not_widen_the_tolerance(bench, controller):
    controller.axes[1].encoder_step = 1.0
    stage = controller.axes[1].stage
    move_to = stage.move_to
    stage.move_to = lambda position: move_to(position - 0.1)
    with pytest.raises(labctl.InstrumentError, match=r"stands at 4\.900 deg"):
        bench.rail.move(5)
