"""PyMeasure's and InstrumentKit's drivers against our emulator."""

import contextlib

import pytest


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.rail.driver=newport-esp")


@pytest.fixture
def theirs(bench):
    newport = pytest.importorskip("pymeasure.instruments.newport", reason="needs PyMeasure")
    address = f"TCPIP::127.0.0.1::{bench.rack.servers['rail'].port}::SOCKET"
    with pytest.warns(FutureWarning, match="SCPI"):
        esp = newport.ESP300(address, visa_library="@py", write_termination="\r", read_termination="\r\n")
    with contextlib.closing(esp.adapter):
        yield esp


def test_pymeasure_sees_what_our_driver_did(bench, theirs):
    bench.rail.move(-12.5)
    axis = theirs.x
    assert (axis.position, axis.units, axis.enabled, axis.motion_done) == (-12.5, "degree", True, True)
    assert (axis.left_limit, axis.right_limit) == bench.rail.stage_range
    bench.rail.depart(40, 4).wait()
    assert not axis.motion_done
    bench.rail.stop()
    assert axis.motion_done
    assert theirs.errors == []


def test_our_driver_sees_what_pymeasure_did(bench, theirs):
    theirs.x.position = 33.25
    assert not theirs.x.motion_done
    assert bench.rail.fix().moving
    bench.clock.sleep(10)
    theirs.x.wait_for_stop()
    assert bench.rail.position == 33.25
    theirs.x.disable()
    theirs.x.position = 0
    assert [str(error) for error in theirs.errors] == [
        "Newport ESP300 axis 1 reported the error: MOTOR NOT ENABLED"
    ]
    assert "motor is off" in bench.rail.fault.get()


def test_instrumentkit_agrees_on_a_serial_port(bench, pseudo_terminal):
    instruments = pytest.importorskip("instruments", reason="needs InstrumentKit")
    bench.rail.move(7.5)
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    esp = instruments.newport.NewportESP301.open_serial(port, 19_200)
    with esp._file._conn:  # its own close() fails on a serial port
        axis = esp.axis[0]
        assert axis.position.m_as("deg") == 7.5
        assert axis.velocity.m_as("deg/s") == bench.rail.speed.get()
        assert axis.max_velocity.m_as("deg/s") == bench.rail.top_speed
        assert axis.acceleration.m_as("deg/s**2") == bench.rail.acceleration
        assert axis.encoder_resolution.m_as("deg") == bench.rail.step
        axis.move(-2.5, absolute=False)
    bench.clock.sleep(1)
    assert bench.rail.position == 5
