import pytest

from labctl.analysis.errors import InputError
from labctl.benchfile.load import load_bench

ROOM = ["room.stray_paths=-30dB", "room.gain_wander=3 %", "room.angle_jitter=0.1"]
GLASS = ["glass.diameter=25mm", "glass.wall=1.5mm"]


def stated(physics):
    room, glass = physics.room, physics.glass
    return room.stray_paths, room.gain_wander, room.angle_jitter, glass.diameter, glass.wall


def test_room_and_glass_are_stored_and_stay_out_of_the_receiver(tmp_path):
    bench = load_bench("lab", ROOM + GLASS)
    assert stated(bench) == stated(bench.truth()) == (-30, 0.03, 0.1, 0.025, 0.0015)
    assert bench.receiver() == load_bench("lab").receiver()
    (tmp_path / "b.toml").write_text(bench.to_toml())
    assert load_bench(tmp_path / "b.toml") == bench


def test_none_takes_a_value_back_in_the_belief_or_in_the_truth():
    bench, nothing = load_bench("paper", ROOM + GLASS), (None,) * 5
    off = [key.split("=")[0] + "=none" for key in ROOM + GLASS]
    assert stated(load_bench(bench, off)) == stated(load_bench("lab").truth()) == nothing
    clean = load_bench(bench, [f"sim.{key}" for key in off])
    assert (stated(clean), stated(clean.truth())) == (stated(bench), nothing)
    untold = load_bench("paper", [f"sim.{key}" for key in ROOM + GLASS])
    assert (stated(untold), stated(untold.truth())) == (nothing, stated(bench))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["room.stray_paths=30dB"], "room.stray_paths: .* at most 0 dB"),
        (["room.stray_paths=-30"], "no unit"),
        (["room.stray_paths=-30dBm"], "does not convert to dB"),
        (["room.gain_wander=3"], 'room.gain_wander: .* "3 %"'),
        (["sim.room.gain_wander=much"], "sim.room.gain_wander"),
        (["room.paths=0"], "room.paths"),
        (["glass.wall=1mm"], "Give both"),
        (["glass.wall=25mm", "glass.diameter=1mm"], "outer diameter"),
        (["lo.pivot_along=1cm"], "rail's radius"),
        (["lo.polarisation=vertical"], "'across' or 'in-plane'"),
    ],
)
def test_bad_values_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_bench("paper", keys)
