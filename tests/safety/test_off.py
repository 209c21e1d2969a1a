"""`labctl off`, on emulators that another bench object reaches by their addresses."""

import threading

import pytest
import tomli_w
from benches import after_point, radiating, run_until_paused, running

import labctl as api
from labctl.plans import angle_sweep


@pytest.fixture
def emulated(dry_bench, tmp_path):
    """Its addresses are in the test's bench.toml."""
    bench = dry_bench()
    instruments = {role: {"address": device.address} for role, device in bench.devices().items()}
    tables = {"cell": {"length": "16 cm"}, "instruments": instruments, "sim": {"speed": 1000}}
    (tmp_path / "bench.toml").write_text(tomli_w.dumps(tables))
    return bench


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("length", "lenght"),
        ('"16 cm"', "16 cm"),
        ("[cell]", "[cell"),
        ("[cell]", "[instruments.lo]\n[cell]"),
        ("[instruments.signal]", "instruments.signal]"),
        ("[instruments.lo]", "[[instruments.lo]"),
        ("[cell]", "# 5 \xb5m\n[cell]"),
        ("[instruments.lo]", '[instruments.lo]\nmax_power = "a lot"'),
        ("[instruments.probe]", '[instruments.probe]\ndriver = "none such"'),
        ('SOCKET"', "SOCKET"),
    ],
)
def test_it_works_with_a_broken_bench_file(emulated, labctl, tmp_path, good, bad):
    path = tmp_path / "bench.toml"
    path.write_bytes(path.read_text().replace(good, bad).encode("latin-1"))
    emulated.lo.output.put(True)
    emulated.signal.output.put(True)
    assert "RF is off" in labctl("off").stdout
    assert radiating(emulated) == []


def test_it_names_a_generator_that_the_file_no_longer_reaches(emulated, labctl, tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(path.read_text().replace("[instruments.lo]", "[instruments.l0]"))
    emulated.signal.output.put(True)
    assert "NOT SAFE: lo" in labctl("off", exit_code=3).stderr
    assert radiating(emulated) == []


def test_a_lost_header_does_not_hide_the_generator_above_it(emulated, labctl, tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(path.read_text().replace("[instruments.signal]", ""))
    emulated.lo.output.put(True)
    complaints = labctl("off", exit_code=3).stderr
    assert "instruments.lo has two addresses" in complaints
    assert "NOT SAFE: signal" in complaints
    assert radiating(emulated) == []


def test_it_does_not_vouch_for_a_channel_that_it_could_not_read(dry_bench, labctl, tmp_path):
    bench = dry_bench("instruments.lo.driver=windfreak-synthhd")
    instruments = {role: {"address": device.address} for role, device in bench.devices().items()}
    instruments["lo"] |= {"driver": "windfreak-synthhd", "chanel": 2}
    (tmp_path / "bench.toml").write_text(tomli_w.dumps({"instruments": instruments}))
    assert "chanel may name another channel" in labctl("off", exit_code=3).stderr


@pytest.fixture
def served(served, tmp_path):
    (tmp_path / "bench.toml").write_text(tomli_w.dumps(served.tables))


def test_it_ends_a_sweep_that_is_stuck_in_a_callback_which_then_resumes(served, labctl):
    stuck, free = threading.Event(), threading.Event()
    callback = after_point(2, lambda: (stuck.set(), free.wait(30)))
    with api.open_bench() as bench:
        with running(lambda: api.sweep(bench, -2, 2, 5, callbacks=[callback])) as errors:
            assert stuck.wait(30)
            labctl("off")
            assert (bench.lo.output.get(), bench.signal.output.get()) == (False, False)
            free.set()
        assert "`labctl off` has stopped" in str(errors[0])
        assert (api.load_run().status, api.load_run().points) == ("interrupted", 2)
        assert api.resume("last", bench).points == 5


def test_a_paused_plan_does_not_turn_rf_on_after_it(served, labctl, engine, wire):
    with api.open_bench() as bench:
        run_until_paused(engine, angle_sweep(bench, -2, 2, 5), 2)
        labctl("off")
        wire()
        with pytest.raises(api.InstrumentError, match="labctl off"):
            engine.resume()
        assert not [command for command in wire() if "OUTP 1" in command]
