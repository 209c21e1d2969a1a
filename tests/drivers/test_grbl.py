import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.devices.drivers.grbl import Grbl, parse_status
from labctl.devices.wire.link import LinkError


@pytest.fixture
def bench(dry_bench):
    return dry_bench("instruments.rail.driver=grbl", "instruments.rail.timeout=0.5s")


@pytest.fixture
def board(bench):
    return bench.rack.servers["rail"].emulator


def another_process(bench, address=None):
    bench.rail.close()
    return contextlib.closing(
        Grbl(address or bench.rail.address, name="rail", clock=bench.clock, timeout=0.5)
    )


def test_optional_status_fields_are_passed_over():
    line = "<Hold:0|MPos:-3.000,1.500,0.000|Bf:15,128|F:0|Pn:X|WCO:1.000,0.000,0.000>"
    assert parse_status(line) == ("Hold:0", [-3, 1.5, 0])


@given(st.integers(0, 35), st.integers(0, 36))
def test_a_status_that_is_cut_short_is_garbled(start, end):
    with pytest.raises(LinkError):
        parse_status("<Idle|MPos:-3.000,0.000,0.000|FS:0,0>"[start:end])


def test_silence_while_homing_and_a_stale_home_report_do_no_harm(bench):
    # https://github.com/gnea/grbl/issues/113 and https://github.com/gnea/grbl/issues/1061
    bench.rail.move(10)
    bench.rail.home().wait()
    fix = bench.rail.fix()
    assert (fix.angle, fix.moving) == (0, False)
    assert not bench.rail.incidents


def test_the_ok_after_a_failed_homing_is_not_success(bench, board):
    respond = board.respond
    failure = b"ALARM:9\r\nok\r\n\r\nGrbl 1.1h ['$' for help]\r\n"
    board.respond = lambda message: failure if message == "$H\n" else respond(message)
    with pytest.raises(labctl.InstrumentError, match="no homing switch"):
        bench.rail.home().wait()
    with another_process(bench) as rail:
        assert "not homed" in rail.fault.get()


def test_a_board_without_homing_says_what_to_set(bench, board):
    board.settings[22] = 0
    bench.rack.inject("rail:reset")
    assert "not homed" in bench.rail.fault.get()  # though it is idle, with no alarm
    with pytest.raises(labctl.InstrumentError, match=r"\$22=1"):
        bench.rail.home().wait()


def test_unlocking_is_not_homing(bench, board):
    bench.rail.move(10)
    board.inject_reset("rail")
    board.respond("$X\n")
    with another_process(bench) as rail, pytest.raises(labctl.InstrumentError, match="not homed"):
        rail.move(5)


def test_homing_lasts_into_the_next_process(bench):
    bench.rack.inject("rail:reset")
    bench.rail.home().wait()
    bench.rail.move(7)
    with another_process(bench) as rail:
        assert rail.position == 7


def test_a_reconnection_that_resets_the_board_gives_no_position(bench, board):
    bench.rail.move(10)
    bench.rack.inject("rail:autoreset")
    bench.rack.inject("rail:drop")
    with pytest.raises(labctl.InstrumentError, match="reset as its port opened"):
        bench.rail.move(20)
    assert board.stage.position == 10
    bench.rail.home().wait()  # within one session, such a board is usable
    bench.rail.move(20)
    assert board.stage.position == 20


def test_labctl_home_tells_when_the_next_command_would_lose_the_homing(labctl):
    keys = ("--set=instruments.rail.driver=grbl", "--set=sim.faults=['rail:autoreset']")
    assert "RESET and GND" in labctl("home", "--sim", *keys, exit_code=3).stderr


def test_a_board_that_a_limit_switch_has_silenced_can_be_homed(bench, board):
    bench.rack.inject("rail:stall")
    with pytest.raises(labctl.InstrumentError, match="limit switch"):
        bench.rail.move(5)
    with another_process(bench) as rail:
        rail.home().wait()
        rail.move(5)
    assert board.stage.position == 5


def test_closing_the_port_leaves_dtr_high(bench, pseudo_terminal):
    # https://github.com/pyserial/pyserial/issues/124
    termios = pytest.importorskip("termios", reason="not on Windows", exc_type=ImportError)
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    with Path(port).open("rb", buffering=0) as terminal:
        attributes = termios.tcgetattr(terminal)
        attributes[2] |= termios.HUPCL
        termios.tcsetattr(terminal, termios.TCSANOW, attributes)
        with another_process(bench, port) as rail:
            rail.connect()
        assert not termios.tcgetattr(terminal)[2] & termios.HUPCL


@pytest.mark.parametrize(
    ("setting", "value", "message"), [(10, 0, r"\$10=1"), (13, 1, r"\$13=0"), (20, 1, "travel of -360 to 0")]
)
def test_its_settings_are_heeded(bench, board, setting, value, message):
    board.settings[setting] = value
    with pytest.raises(labctl.LabctlError, match=message):
        bench.rail.move(5)


def test_the_axis_is_an_option_that_cannot_add_a_command(dry_bench):
    rail = dry_bench("instruments.rail.driver=grbl", "instruments.rail.options.axis=Z").rail
    rail.move(2)
    assert rail.position == 2
    with pytest.raises(labctl.InputError, match=r"options\.axis"):
        Grbl("COM3", name="rail", options={"axis": "X1 M3"})


@pytest.mark.parametrize("line", ["G1 X60 F60", "$H"])
def test_a_new_process_stops_g_code_and_homing(bench, board, line):
    bench.rail.move(30)
    board.respond(f"{line}\n")
    with another_process(bench) as rail:
        rail.make_safe()
    assert not board.stage.moving
    assert board.stage.position == pytest.approx(30, abs=1)


def test_a_check_leaves_the_jog_of_another_program_alone(bench, board):
    board.respond("$J=X60 F60\n")
    with pytest.raises(labctl.InstrumentError, match="not idle"):
        bench.rail.connect()
    assert board.stage.moving


def test_a_motor_that_goes_limp_at_rest_is_reported(bench, board):
    board.settings[1] = 25
    [problem] = bench.rail.problems()
    assert "$1=255" in problem.text


def test_a_speed_below_the_step_timers_is_refused(bench, board):
    board.settings[100] = 10
    with pytest.raises(labctl.InputError, match=r"cannot do 1 deg/s. Give at least 3.06 deg/s"):
        bench.rail.depart(30, 1).wait()
    bench.rail.depart(30, 3.06).wait()
    assert board.stage.speed == pytest.approx(3.06)


def test_a_fly_sweep_too_slow_for_the_step_timer_stops_at_each_angle(bench, board, tmp_path):
    board.settings[100] = 10
    run = labctl.sweep(bench, 0, 10, 6, mode="fly", speed=2, data=tmp_path)
    assert list(run.table()["speed_deg_per_s"]) == [0] * 6


def test_a_feed_hold_is_named_at_once_and_homing_ends_it(bench, board):
    board.respond("!")
    assert board.respond("$I\n") == b""
    with pytest.raises(labctl.InstrumentError, match=r"feed hold.*labctl home"):
        bench.rail.connect()
    bench.rail.home().wait()
    assert bench.rail.problems() == []
