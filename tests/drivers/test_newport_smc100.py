import pytest

import labctl

DRIVER = "instruments.rail.driver=newport-smc100"


@pytest.fixture
def bench(dry_bench):
    return dry_bench(DRIVER)


@pytest.fixture
def controller(bench):
    return bench.rack.servers["rail"].emulator.controllers[1]


def test_homing_again_resets_it_first_and_never_writes_its_flash(bench, controller, wire):
    bench.rail.move(10)
    bench.rail.home().wait()
    assert (controller.stage.position, bench.rail.problems(), bench.rail.incidents) == (0, [], [])
    assert [sent for sent in wire() if sent[1:3] in ("RS", "OR", "PW")] == ["1RS", "1OR"]


def test_the_cause_of_a_fault_outlasts_the_status_that_clears_it(bench):
    bench.rail.depart(30, 10).wait()
    bench.rack.inject("rail:stall")
    assert all("following error" in bench.rail.fault.get() for _ in range(2))


def test_a_silent_refusal_is_found_and_an_old_one_is_not_blamed(bench, controller):
    controller.error = "A"
    bench.rail.move(1)
    controller.flash["SR"] = 5
    with pytest.raises(labctl.InstrumentError, match="error G: that is past its limits"):
        bench.rail.move(6)


def test_its_limits_are_learnt_once_it_is_homed(bench, controller):
    controller.flash["SL"] = -5
    bench.rack.inject("rail:reset")
    bench.rail.home().wait()
    with pytest.raises(labctl.InputError, match="outside its travel of -5"):
        bench.rail.move(-6)


def test_a_move_whose_confirmation_is_lost_arrives(dry_bench):
    bench = dry_bench(DRIVER, "instruments.rail.timeout=0.3s")
    server = bench.rack.servers["rail"]
    stage = server.emulator.controllers[1].stage
    move_to = stage.move_to
    stage.move_to = lambda position: (server.wire_faults.append("drop"), move_to(position))
    bench.rail.move(20)
    assert (stage.position, len(bench.rail.incidents)) == (20, 1)


@pytest.mark.parametrize("declared", [False, True])
def test_an_unknown_stage_must_be_declared_to_count_in_degrees(dry_bench, declared):
    bench = dry_bench(DRIVER, f"instruments.rail.options.degrees={str(declared).lower()}")
    bench.rack.servers["rail"].emulator.controllers[1].stage_name = "LTA-HS"
    assert ("options.degrees" in bench.rail.fault.get()) != declared


def test_a_homing_that_seeks_no_switch_is_refused(bench, controller):
    controller.flash["HT"] = 1
    bench.rack.inject("rail:reset")
    with pytest.raises(labctl.InstrumentError, match="takes any position for home"):
        bench.rail.home().wait()


def test_its_own_hysteresis_move_is_warned_of(bench, controller):
    controller.flash["BH"] = 0.02
    [problem] = bench.rail.problems()
    assert "0.02 deg of hysteresis" in problem.text
    assert not problem.fatal


def test_two_controllers_share_a_chain(dry_bench):
    keys = ("driver=newport-smc100", "channel=12")
    bench = dry_bench(DRIVER, *(f"instruments.signal_rail.{key}" for key in keys))
    assert bench.rail.link is bench.signal_rail.link
    bench.rail.move(3)
    bench.signal_rail.move(-6)
    assert [stage.position for stage in bench.rack.bench.stages.values()] == pytest.approx([3, -6])


def test_a_stop_on_the_way_to_the_mark_leaves_it_unhomed(bench, controller):
    bench.rail.move(60)
    bench.rack.inject("rail:reset")
    bench.rail.attempt(bench.rail._start_homing)
    bench.clock.sleep(1)
    bench.rail.make_safe()
    assert not controller.stage.moving
    assert 0 < controller.stage.position < 60
    assert "not homed" in bench.rail.fault.get()
