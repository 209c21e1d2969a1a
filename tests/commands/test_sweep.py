import csv
import socket
import tomllib
from pathlib import Path

import pytest

SHORT = ("--start", -20, "--stop", 20, "--points", 11)


def within_error_bars(estimate, truth):
    return abs(estimate["value"] - truth) < 3.5 * estimate["sigma"]


def test_a_dry_run_recovers_a_hidden_angle_and_length(labctl):
    hidden = ("--set", "sim.signal.angle=12deg", "--set", "sim.cell.length=15cm")
    [result] = labctl("sweep", "--sim", "--seed", 1, *hidden, "--json").objects
    parameters = result["fit"]["parameters"]
    assert within_error_bars(parameters["signal_angle_deg"], 12)
    assert within_error_bars(parameters["length_m"], 0.15)
    assert parameters["length_m"]["sigma"] < 0.001
    assert (result["points"], result["simulated"], result["fit"]["verdict"]) == (121, True, "consistent")
    assert result["bench_seconds"] > 120 / 10 + 121 * 0.2  # travel and settling
    assert Path(result["figure"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("length", "segments"), [("1cm", 1), ("30cm", 1), ("1cm", 32), ("30cm", 32)])
def test_any_cell_sweeps_with_only_its_own_keys_changed(dry_bench, tmp_path, length, segments):
    import labctl

    bench = dry_bench(f"cell.length={length}", f"cell.segments={segments}")
    run = labctl.sweep(bench, -2, 2, 5, data=tmp_path)
    [pattern], (_, expected) = run.patterns(), run.theory()
    assert not run.warnings
    assert not pattern.flagged.any()
    assert abs(pattern.value[2] - expected.max()) < 4 * pattern.sigma[2] + 0.01 * expected.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "cell.lenght=15cm"), "Did you mean length?"),
        (("--set", "cell.length=15"), "cell.length"),
        (("--set", "cell.length=15GHz"), "cell.length"),
        (("--set", "cell.length=-1cm"), "cell.length"),
        (("--set", "instruments.rail.driver=zabre"), "Did you mean zaber?"),
        (("--set", "lo.power=20dBm"), "instruments.lo.max_power"),
        (("--stop", "95"), "instruments.rail.max_angle"),
        (("--start", "3 cm"), "--start"),
        (("--points", "1"), "points"),
        (("--bench", "missing.toml"), "labctl init"),
    ],
)
def test_bad_input_names_the_fix_and_moves_nothing(labctl, wire, arguments, message):
    assert message in labctl("sweep", "--sim", *arguments, exit_code=2).stderr
    assert not [command for command in wire() if "move" in command or "OUTP ON" in command]
    assert not Path("runs").exists()


def test_without_sim_or_a_bench_file_it_says_how_to_get_one(labctl):
    assert "labctl init" in labctl("sweep", exit_code=2).stderr


def test_a_dry_run_opens_no_address_of_the_bench_file(labctl):
    labctl("init")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f'address = "TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"'
        Path("bench.toml").write_text(Path("bench.toml").read_text().replace('address = ""', address))
        labctl("check", "--sim")
        assert "SIMULATED" in labctl("sweep", "--sim", *SHORT).stdout
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_init_writes_a_bench_file_once(labctl):
    labctl("init")
    assert tomllib.loads(Path("bench.toml").read_text())["format"] == 1
    Path("bench.toml").write_text("# mine")
    labctl("init", exit_code=2)
    assert Path("bench.toml").read_text() == "# mine"


def test_check_reports_all_problems_at_once_and_changes_nothing(labctl, tmp_path):
    faults = ("--fault", "rail:unhomed", "--fault", "probe:unlock", "--set", "lo.frequency=90GHz")
    result = labctl("check", "--sim", *faults, "--wire-log", "wire.log", "--json", exit_code=3)
    problems = {found["role"]: " ".join(found["problems"]) for found in result.objects}
    assert "labctl home" in problems["rail"]
    assert "not locked" in problems["probe"]
    assert "outside what the generator gives" in problems["lo"]
    assert not problems["coupling"]
    sent = [line.partition(" > ")[2] for line in Path("wire.log").read_text().splitlines() if " > " in line]
    assert sent
    assert [
        line for line in sent if not any(mark in line for mark in ("?", "param-ref", " get ", "warnings"))
    ] == []


def test_a_run_is_listed_and_exported(labctl):
    [result] = labctl("sweep", "--sim", *SHORT, "--data", "elsewhere", "--json").objects
    [listed] = labctl("runs", "--data", "elsewhere", "--json").objects
    assert (listed["run"], listed["status"], listed["points"]) == (result["run"], "complete", 11)
    labctl("export", "last", "--data", "elsewhere", "--out", "sweep.csv")
    with Path("sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [round(float(row["lo_angle_deg"])) for row in rows] == list(range(-20, 21, 4))
    assert ".csv" in labctl("export", result["run"], "--out", "sweep.doc", exit_code=2).stderr


def test_the_beamwidth_is_no_surer_than_the_length(labctl):
    [result] = labctl("sweep", "--sim", "--set", "sim.atoms.model=thermal", "--seed", 1, "--json").objects
    width, length = result["fit"]["hpbw_deg"], result["fit"]["parameters"]["length_m"]
    assert width["sigma"] / width["value"] >= 0.999 * length["sigma"] / length["value"]
    assert within_error_bars(width, 13.72)
