"""QMI's driver against our emulator, on a serial port."""

import contextlib
from unittest.mock import MagicMock

import pytest


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.rail.driver=newport-smc100")


@pytest.fixture
def theirs(bench, pseudo_terminal):
    smc = pytest.importorskip("qmi.instruments.newport.smc_100cc", reason="needs QMI")
    stage = smc.LinearActuator(-170, 170, 80, 0.001, 0.001, 0, 0.0005)  # any unit
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    controller = smc.Newport_SMC100CC(MagicMock(), "rail", f"serial:{port}", "", {1: stage})
    controller.COMMAND_EXEC_TIME = 0
    controller.open()
    with contextlib.closing(controller):
        yield controller


def test_qmi_sees_what_our_driver_did(bench, theirs):
    bench.rail.move(-12.5)
    assert theirs.get_idn().model == "SMC_CC"
    assert (theirs.get_position(), theirs.get_velocity()) == (-12.5, bench.rail.speed.get())
    assert theirs.get_acceleration() == bench.rail.acceleration
    assert theirs.get_positioner_error_and_state() == ([], "READY from MOVING.")
    bench.rail.depart(40, 4).wait()
    assert theirs.get_positioner_error_and_state() == ([], "MOVING.")
    bench.rack.inject("rail:stall")
    assert theirs.get_positioner_error_and_state() == (["Following error"], "DISABLE from MOVING.")
    assert "motor is off" in bench.rail.fault.get()


def test_our_driver_sees_what_qmi_did(bench, theirs):
    with pytest.raises(Exception, match="Error K"):
        theirs.home_search()
    bench.rack.inject("rail:reset")
    assert theirs.get_positioner_error_and_state() == ([], "NOT REFERENCED from RESET")
    theirs.home_search()
    theirs.set_velocity(4)
    theirs.move_absolute(33.25)
    assert bench.rail.fix().moving
    bench.clock.sleep(10)
    assert (bench.rail.position, bench.rack.bench.stages["rail"].speed) == (33.25, 4)
