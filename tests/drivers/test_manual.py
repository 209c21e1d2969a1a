import builtins
import io
import math
import os
import signal
import sys
import threading

import pytest

import labctl
from labctl.bench.readiness import check
from labctl.devices.drivers.manual import ManualLaser, ManualRail
from labctl.runs.sweep_data import columns


@pytest.fixture
def typed(monkeypatch):
    return lambda text: monkeypatch.setattr(sys, "stdin", io.StringIO(text))


def test_a_manual_laser_is_recorded_as_unknown_and_check_warns(dry_bench, tmp_path):
    bench = dry_bench(devices={"probe": ManualLaser(name="probe")})
    [finding] = [finding for finding in check(bench) if finding.role == "probe"]
    assert not finding.problems
    assert "cannot be verified" in finding.warnings[0]
    settings = labctl.sweep(bench, -1, 1, 2, data=tmp_path).table("settings")
    assert [key for key in settings if key.startswith("probe")] == ["probe_state"]
    assert settings["probe_state"][0] == "unknown"


def test_a_manual_laser_invents_no_reading_and_takes_no_setting():
    laser = ManualLaser(name="probe")
    assert not laser.scannable
    for action in (laser.locked.get, laser.emission.get, laser.current.get, lambda: laser.enabled.put(True)):
        with pytest.raises(labctl.InputError, match="manual device"):
            action()


def test_a_sweep_asks_once_for_each_angle_and_stores_what_was_typed(dry_bench, tmp_path, typed, capsys):
    bench = dry_bench(devices={"rail": ManualRail(name="rail")})
    assert not any(finding.problems for finding in check(bench))  # and it asks for nothing
    typed("\n2.3\n3.9 deg\n")
    run = labctl.sweep(bench, 0, 4, 3, data=tmp_path)
    assert list(columns(run)["lo_angle_deg"]) == [0, 2.3, 3.9]
    assert [line.split()[3] for line in capsys.readouterr().err.splitlines()] == ["0", "2", "4"]


def test_a_bad_reading_is_asked_for_again(typed, capsys):
    rail = ManualRail(name="rail", keep_out=[(11, 12)])
    typed("ten\nnan\n10,5\n105\n11.5\n1.05\n10.5\n")
    rail.move(10)
    assert rail.position == 10.5
    said = capsys.readouterr().err
    assert all(word in said for word in ("no angle", "max_angle", "keep_out", "far from"))


def test_a_far_reading_counts_when_it_is_typed_twice_and_is_of_the_scale(typed, capsys):
    rail = ManualRail(name="rail", gear_ratio=-1, zero_offset=180)
    typed("160\n160\n")
    rail.move(10)
    assert rail.position == 20
    assert "10 deg (170 on its scale)" in capsys.readouterr().err


@pytest.mark.parametrize("stdin", [io.StringIO(), None])
def test_closed_input_is_a_clear_error(monkeypatch, stdin):
    monkeypatch.setattr(sys, "stdin", stdin)
    rail = ManualRail(name="rail")
    with pytest.raises(labctl.InstrumentError, match="standard input is closed"):
        rail.move(1)
    assert math.isnan(rail.position)


def test_a_stop_ends_a_notebooks_prompt_and_its_answer_goes_to_the_next(monkeypatch):
    asked, answered = threading.Event(), threading.Event()
    monkeypatch.setattr(builtins, "input", lambda: (asked.set(), answered.wait(10), "2.5")[-1])
    rail = ManualRail(name="rail")
    status = rail.set(1)
    assert asked.wait(10)
    rail.stop(success=True)
    status.wait(10)
    assert math.isnan(rail.position)
    status = rail.set(2)
    answered.set()
    status.wait(10)
    assert rail.position == 2.5


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot send itself Ctrl-C on Windows")
def test_ctrl_c_at_the_prompt_keeps_the_points_and_cuts_the_rf(dry_bench, monkeypatch, tmp_path):
    bench = dry_bench(devices={"rail": ManualRail("COM3", name="rail")})
    reading, writing = os.pipe()
    os.write(writing, b"\n\n")  # for two of the three angles
    answer = bench.rail._answer

    def interrupt_the_third(prompt):
        if "to 4 deg" in prompt:
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return answer(prompt)

    monkeypatch.setattr(bench.rail, "_answer", interrupt_the_third)
    with os.fdopen(reading) as stdin, os.fdopen(writing, "w"):
        monkeypatch.setattr(sys, "stdin", stdin)
        with pytest.raises(KeyboardInterrupt) as interrupt:
            labctl.sweep(bench, 0, 4, 3, data=tmp_path)
    assert "2 points are kept" in interrupt.value.__notes__[-1]
    assert not any(generator.on for generator in bench.rack.bench.generators.values())
