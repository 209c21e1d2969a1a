"""Arguments, file names, ports and pipes as Windows has them."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner

import labctl as api
from labctl.analysis import file_names
from labctl.bench import claims
from labctl.cli.windows_paths import expanding_paths
from labctl.devices.wire.link import Framing
from labctl.devices.wire.transports import SerialLink, link_to
from labctl.runs.storage import files


@pytest.fixture
def run(dry_bench, tmp_path):
    return api.sweep(dry_bench(), -5, 5, 3, data=tmp_path / "runs")


def test_a_note_is_stored_and_printed_as_typed(run, tmp_path):
    text = "~5 dB less LO * %PATH% at θ = 3"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    for arguments in (["note", "last", text], ["note", "last", "*"], ["note", "last"]):
        command = [sys.executable, "-m", "labctl", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    first, second = done.stdout.decode("utf-8").splitlines()[-2:]
    assert first.endswith(text)
    assert second.endswith(" *")


def test_only_arguments_that_name_files_are_expanded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    for name in ("a.csv", "b.csv", "[a].csv"):
        Path(name).touch()
    seen = {}

    @click.command()
    @click.argument("sources", nargs=-1)
    @click.option("--out", type=click.Path(path_type=Path))
    @click.option("--tag")
    def command(**given):
        seen.update(given)

    expanding_paths(command)
    CliRunner().invoke(command, ["?.csv", "[a].csv", "last", "--out", "~/new.png", "--tag", "*.csv"])
    assert seen == {
        "sources": ("a.csv", "b.csv", "[a].csv", "last"),
        "out": tmp_path / "new.png",
        "tag": "*.csv",
    }
    for new in ("[b].csv", "~root"):
        CliRunner().invoke(command, ["--out", new])
        assert seen["out"] == Path(new)
    assert "matches 3 files" in CliRunner().invoke(command, ["--out", "*.csv"]).output


@pytest.mark.parametrize(("name", "cause"), [("NUL.csv", "device"), ("ab:c.csv", "':'"), ("a?.csv", "'?'")])
def test_a_name_that_windows_forbids_is_called_that(run, name, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(file_names, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(api.InputError, match="does not allow the file name") as refusal:
        api.export(run, tmp_path / name)
    assert cause in str(refusal.value)


def test_a_file_that_a_scanner_holds_for_a_moment_is_still_written(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "held")] * 2, Path.replace

    def held(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    assert files.write_whole(tmp_path / "a.txt", lambda path: path.write_text("kept")).read_text() == "kept"


def test_all_spellings_of_a_port_share_one_link_and_one_lock():
    spellings, framing = ("COM12", "com12", r"\\.\COM12"), Framing(b"\n", b"\n")
    first, *others = (link_to(address, framing, 1) for address in spellings)
    assert isinstance(first, SerialLink)
    assert all(other is first for other in others)
    assert len({claims._stem(address) for address in spellings}) == 1


def test_a_toolkit_that_opens_no_window_costs_one_line(tmp_path):
    (tmp_path / "broken.py").write_text("raise RuntimeError('no usable init.tcl\\nin these folders')")
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | {"MPLBACKEND": "module://broken", "PYTHONPATH": path}
    command = [sys.executable, "-m", "labctl.acquisition.live_plot"]
    done = subprocess.run(command, env=environment, input="", capture_output=True, text=True, check=True)
    [line] = done.stderr.splitlines()
    assert "no usable init.tcl" in line
