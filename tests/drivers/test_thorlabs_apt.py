import contextlib
import struct

import pytest

import labctl
from labctl.devices.drivers.thorlabs_apt import ThorlabsApt
from labctl.sim.emulators.thorlabs_apt import BACKLASH, HOME


@pytest.fixture
def stage():
    return "PRM1Z8"


@pytest.fixture
def bench(dry_bench, stage):
    keys = ("driver=thorlabs-apt", f"options.stage={stage}", "timeout=0.5s")
    return dry_bench(*(f"instruments.rail.{key}" for key in keys), "sim.signal.angle=12deg")


@pytest.fixture
def controller(bench):
    return bench.rack.servers["rail"].emulator


def tell(controller, message):
    return controller.unprompted() + controller.respond(bytes.fromhex(message).decode("latin-1"))


def test_a_move_is_the_message_of_the_protocol(bench, wire):
    bench.rail.connect()
    bench.rail.attempt(lambda: bench.rail._start_move(200_000 * bench.rail.step))
    assert "53 04 06 00 d0 01 01 00 40 0d 03 00" in [sent.encode("latin-1").hex(" ") for sent in wire()]


@pytest.mark.parametrize(("stage", "mode"), [("K10CR1", "fly"), ("HDR50", "step")])
def test_a_stepper_homes_and_its_sweep_recovers_the_truth(bench, controller, mode, tmp_path):
    bench.rack.inject("rail:reset")
    bench.rail.home().wait()
    run = labctl.sweep(bench, -12, 36, 17, mode=mode, data=tmp_path)
    angle = labctl.fit(run).parameters["signal_angle_deg"]
    assert angle.sigma < 0.1
    assert angle.value == pytest.approx(12, abs=4 * angle.sigma)
    assert not controller.crashed


def test_status_messages_last_beyond_fifty_moves_only_with_a_keep_alive(bench, controller):
    for angle in range(55):
        bench.rail.move(angle / 10)
    replies = [tell(controller, "90 04 01 00 50 01") for _ in range(51)]
    assert all(replies[:49])
    assert not replies[-1]


def test_the_controllers_own_backlash_move_does_not_pass_a_limit(bench, controller):
    assert controller.settings[BACKLASH][1] > 0
    targets, move_to = [], controller.stage.move_to
    controller.stage.move_to = lambda position: (targets.append(position), move_to(position))
    bench.rail.move(-90)
    assert targets == [pytest.approx(-90, abs=1e-3)]


def test_useless_stored_settings_are_replaced_for_homing_but_not_by_a_check(bench, controller):
    controller.stage.move_to(20)
    bench.clock.sleep(5)
    tell(controller, "43 04 01 00 50 01")
    bench.clock.sleep(60)
    assert (bench.rail.moving, controller.stage.position) == (True, 20)
    bench.rail.make_safe()
    bench.rail.problems()
    assert controller.settings[HOME][3] == 0
    bench.rail.home().wait()
    assert (bench.rail.position, controller.stage.position) == (0, 0)


def test_a_move_counts_as_under_way_before_the_bits_show_it(bench):
    bench.rail.depart(5, 1).wait()
    assert bench.rail.fix().moving


def test_a_setting_that_it_does_not_take_is_named(bench, controller):
    respond = controller.respond
    controller.respond = lambda message: b"" if message.startswith("\x3a\x04") else respond(message)
    with pytest.raises(labctl.InstrumentError, match="did not take the setting 0x043a"):
        bench.rail.move(-5)
    assert controller.stage.position == 0


def test_an_error_message_is_recorded_and_not_taken_for_a_reply(bench, controller):
    bench.rail.move(3)
    with bench.rack.bench.lock:
        controller.outbox += struct.pack("<HHBBHH64s", 0x0081, 68, 0x81, 0x50, 0, 7, b"Too hot\0\xff")
    assert bench.rail.position == pytest.approx(3, abs=1e-3)
    assert bench.rail.incidents == ["rail: its controller sent an error message (Too hot)"]


def test_a_motor_that_was_switched_off_needs_homing(bench, controller):
    tell(controller, "10 02 01 02 50 01")
    assert "motor off" in bench.rail.fault.get()
    bench.rail.home().wait()
    assert bench.rail.problems() == []


@pytest.mark.parametrize("stage", ["HDR50"])
def test_a_stepper_that_stops_short_is_a_fault(bench):
    bench.rack.inject("rail:stall")
    with pytest.raises(labctl.InstrumentError, match=r"stands at 0\.000 deg, not at 5"):
        bench.rail.move(5)


def test_homing_from_below_the_mark_is_warned_of(bench, controller, caplog):
    bench.rail.move(-20)
    bench.rail.home().wait()
    assert (controller.stage.position, bench.rail.position) == (-360, 0)
    assert "nearly a whole turn" in caplog.text


@pytest.mark.parametrize(
    ("stage", "given", "message"),
    [("HDR50", "", 'options.stage to "HDR50"'), ("K10CR1", "PRM1Z8", "does not drive a PRM1Z8")],
)
def test_the_stage_is_never_guessed(bench, given, message):
    with (
        contextlib.closing(ThorlabsApt(bench.rail.address, name="rail", options={"stage": given})) as rail,
        pytest.raises(labctl.InstrumentError, match=message),
    ):
        rail.connect()


@pytest.mark.parametrize("options", [{"stage": "K10CR"}, {"acceleration": 0}, {"acceleration": float("nan")}])
def test_a_bad_option_is_named(options):
    with pytest.raises(labctl.InputError, match=rf"options\.{next(iter(options))}"):
        ThorlabsApt("COM3", name="rail", options=options)
