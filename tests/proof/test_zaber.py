"""Zaber's own library against our emulator. Nothing here identifies a device, which would go online."""

import pytest

zaber = pytest.importorskip("zaber_motion", reason="needs zaber-motion")
Connection = pytest.importorskip("zaber_motion.ascii").Connection


@pytest.fixture
def bench(dry_bench):
    return dry_bench()


@pytest.fixture
def axis(bench, tmp_path):
    # A database in a file, in place of the web service. No call below opens it.
    zaber.Library.set_device_db_source(zaber.DeviceDbSourceType.FILE, str(tmp_path / "absent.sqlite"))
    with Connection.open_tcp("127.0.0.1", bench.rack.servers["rail"].port) as connection:
        connection.default_request_timeout = 10_000
        yield connection.get_device(1).get_axis(1)


def test_it_sees_what_our_driver_did(bench, axis):
    bench.rail.speed.put(4.0)
    bench.rail.move(-12.5)
    degrees = 360 / axis.settings.get("limit.cycle.dist")
    assert axis.get_position() * degrees == pytest.approx(-12.5, abs=degrees)
    assert axis.settings.get("maxspeed") / 1.6384 * degrees == pytest.approx(4, rel=1e-4)
    bench.rail.depart(40, 4).wait()
    assert axis.is_busy()
    bench.rail.stop()
    assert not axis.is_busy()
    assert axis.is_homed()


def test_our_driver_sees_what_it_did(bench, axis):
    axis.move_absolute(axis.settings.get("limit.cycle.dist") / 8, wait_until_idle=False)
    assert bench.rail.fix().moving
    bench.clock.sleep(10)
    axis.wait_until_idle()
    assert bench.rail.position == pytest.approx(45)


def test_both_see_a_lost_reference_and_its_homing(bench, axis):
    bench.rack.inject("rail:reset")
    assert not axis.is_homed()
    assert "not homed" in bench.rail.fault.get()
    with pytest.raises(zaber.BadDataException):
        axis.move_absolute(1000)
    axis.home()
    assert bench.rail.fault.get() == ""


def test_both_see_a_stall(bench, axis):
    axis.move_absolute(100_000, wait_until_idle=False)
    bench.rack.inject("rail:stall")
    assert "a stall" in bench.rail.fault.get()
    assert axis.warnings.get_flags() == {"FS"}
    with pytest.raises(zaber.MovementFailedException):
        axis.wait_until_idle()


def test_zabers_older_client_agrees_on_a_serial_port(bench, pseudo_terminal):
    older = pytest.importorskip("zaber.serial", reason="needs zaber.serial")
    bench.rail.move(45)
    with older.AsciiSerial(pseudo_terminal(bench.rack.servers["rail"].port)) as port:
        stage = older.AsciiDevice(port, 1).axis(1)
        assert stage.get_position() == 192_000
        stage.move_rel(-640)
    assert bench.rail.position == pytest.approx(44.85)
