import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from ophyd import Component, Device, PositionerBase, Signal, SoftPositioner
from ophyd.sim import SynAxis

import labctl
from labctl.devices.drivers.zaber import Zaber
from labctl.plans import guarded

LIMITS = {"max_angle=30deg": 40, "keep_out=[[22, 28]]": 29}  # each with an angle that it forbids
ROUTES = {
    "sweep": lambda bench, motor, engine, angle: labctl.sweep(bench, 0, angle, 3),
    "move": lambda bench, motor, engine, angle: bench.rail.move(angle),
    "stock scan": lambda bench, motor, engine, angle: engine(bp.scan([], bench.rail, 0, angle, 2)),
    "the motor itself": lambda bench, motor, engine, angle: engine(guarded(bench, bps.mv(motor, angle))),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize(("limit", "angle"), LIMITS.items())
def test_a_foreign_rail_keeps_to_the_bench_file(
    dry_bench, engine, limit, angle, route, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    motor = SoftPositioner(name="arm", init_pos=0.0)
    bench = dry_bench(f"instruments.rail.{limit}", devices={"rail": motor})
    with pytest.raises(labctl.InputError, match=limit.partition("=")[0]):
        route(bench, motor, engine, angle)
    assert motor.position == 0
    route(bench, motor, engine, 20)
    assert motor.position == 20


def test_a_default_limit_does_not_bind_it_and_the_adapter_passes_for_the_motor(dry_bench, tmp_path):
    motor = SoftPositioner(name="arm", init_pos=0.0)
    bench = dry_bench(devices={"rail": motor})
    labctl.sweep(bench, 100, 120, 2, data=tmp_path)
    bench.rail.settle_time = 0.5
    assert (bench.rail, bench.rail.position, motor.settle_time) == (motor, 120, 0.5)
    assert isinstance(bench.rail, SoftPositioner)


def test_a_rail_of_our_class_is_bound_only_while_the_bench_is_open(dry_bench):
    emulated = dry_bench()
    rail = Zaber(emulated.rail.address, name="mine", clock=emulated.clock)
    bench = dry_bench("instruments.rail.max_angle=30deg", devices={"rail": rail})
    with bench, pytest.raises(labctl.InputError, match="max_angle"):
        rail.move(40)
    rail.move(40)
    assert rail.position == pytest.approx(40, abs=1e-3)
    rail.close()


def test_a_foreign_generator_keeps_to_max_power_and_goes_off_at_the_close(dry_bench, engine):
    class Generator(Device):
        frequency = Component(Signal)
        power = Component(Signal, value=-30.0)
        output = Component(Signal, value=False)

    lo = Generator(name="mine")
    with dry_bench("instruments.lo.max_power=-5dBm", devices={"lo": lo}) as bench:
        with pytest.raises(labctl.InputError, match="max_power"):
            engine(guarded(bench, bps.mv(lo.power, 0)))
        lo.output.put(True)
    assert (lo.power.get(), lo.output.get()) == (-30, False)


def test_a_device_that_cannot_fill_its_role_is_refused_at_the_opening(dry_bench):
    with pytest.raises(labctl.InputError, match="given as lo has no output, frequency, power"):
        dry_bench(devices={"lo": Signal(name="level")})


def test_our_rail_is_an_ophyd_positioner_and_all_devices_have_hints(dry_bench):
    bench, heard = dry_bench("instruments.shutter.driver=thorlabs-sc10"), []
    rail = bench.rail
    assert isinstance(rail, PositionerBase)
    for kind in (rail.SUB_START, rail.SUB_READBACK, rail.SUB_DONE):
        rail.subscribe(lambda sub_type, **about: heard.append(sub_type), kind, run=False)
    rail.set(5, timeout=30, moved_cb=lambda status, obj: heard.append(obj.name)).wait()
    assert heard[:3] == ["start_moving", "readback", "done_moving"]
    assert (rail.moving, rail.low_limit, rail.high_limit, rail.egu) == (False, -90, 90, "deg")
    assert rail.report["position"] == pytest.approx(5, abs=1e-3)
    assert all(device.hints["fields"] for device in bench.devices().values())


def test_they_bind_a_plan_that_writes_a_motors_setpoint(dry_bench, engine):
    motor = SynAxis(name="motor")
    bench = dry_bench("instruments.rail.max_angle=10deg", devices={"rail": motor})
    engine(guarded(bench, bps.mv(motor.setpoint, 5)))
    with pytest.raises(labctl.InputError, match="max_angle"):
        engine(guarded(bench, bps.mv(motor.setpoint, 20)))
    assert motor.setpoint.get() == 5
