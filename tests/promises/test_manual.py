"""The manual's commands and examples. Blocks marked `sh` need no hardware; those marked `console` may."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest
from command_line import all_commands
from pydantic import BaseModel

import labctl as api
from labctl.benchfile.config import BenchConfig
from labctl.benchfile.instruments import Instruments
from labctl.benchfile.load import load_bench
from labctl.cli import cli

PROJECT = Path(__file__).parents[2]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def blocks(page, language):
    text = (PROJECT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands_in(text):
    return [
        shlex.split(line, comments=True)
        for line in re.findall(r"^(?:.*&&)?\s*labctl (.*)", text, re.MULTILINE)
    ]


def parse(arguments):
    command = cli
    while isinstance(command, click.Group) and arguments and not arguments[0].startswith("-"):
        command, arguments = command.get_command(click.Context(command), arguments[0]), arguments[1:]
    return command.make_context("labctl", list(arguments)).params


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for arguments in commands_in("\n".join(blocks(page, "sh|console"))):
        parse(arguments)
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_each_command_has_an_example_in_its_help():
    for path, command in all_commands():
        examples = commands_in(command.help)
        assert any(tuple(example[: len(path)]) == path for example in examples), path
        for example in examples:
            parse(example)


def test_the_first_dry_run_works_as_written(labctl):
    for arguments in commands_in("\n".join(blocks("first-dry-run.md", "sh"))):
        labctl(*arguments)
    assert all(
        Path(name).stat().st_size for name in ("report.html", "sweep.csv", "pattern.pdf", "bench.toml")
    )


def test_the_python_examples_run(tmp_path, monkeypatch):
    pytest.importorskip("xarray", reason="needs the extra `frames`")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("python.md", "python")), names)
    assert names["result"].parameters["signal_angle_deg"].value == pytest.approx(12, abs=0.3)
    assert names["figure"]._repr_png_().startswith(b"\x89PNG")
    assert "<table>" in names["result"]._repr_html_()
    amplitudes = api.load_run("last").table()["digitizer_amplitude"]
    assert amplitudes[2] / amplitudes[0] == pytest.approx(10**0.5, rel=0.1)


def test_the_example_driver_is_found_through_its_entry_point(tmp_path, monkeypatch, dry_bench):
    (tmp_path / "acme_driver.py").write_text(blocks("new-driver.md", "python")[0], "utf-8")
    (about := tmp_path / "acme-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[labctl.drivers]\nacme = acme_driver:Acme\n")
    monkeypatch.syspath_prepend(tmp_path)
    emulated = dry_bench("instruments.lo.driver=acme")  # the usual generator stands in
    addresses = {f"instruments.{role}.address": device.address for role, device in emulated.devices().items()}
    with api.open_bench("paper", addresses | {"instruments.lo.driver": "acme"}) as bench:
        assert type(bench.lo).__name__ == "Acme"
        assert not any(finding.problems for finding in api.check(bench))
        bench.lo.power.put(-12.5)
    assert emulated.rack.bench.generators["lo"].power == -12.5


def test_the_bench_file_page_names_every_key(tmp_path):
    def keys(table, prefix):
        for name, value in table:
            if isinstance(value, BaseModel) and name not in ("ladder", "instruments"):
                yield from keys(value, f"{prefix}{name}.")
            elif not isinstance(value, Instruments):
                yield prefix + name

    page, config = (PROJECT / "docs" / "bench-file.md").read_text("utf-8"), BenchConfig()
    of_instruments = [key for table in config.instruments.by_role().values() for key in keys(table, "")]
    assert [key for key in [*keys(config, ""), *of_instruments] if f"`{key}`" not in page] == ["format"]
    (tmp_path / "bench.toml").write_text(blocks("bench-file.md", "toml")[0])
    assert load_bench(tmp_path / "bench.toml").cell.length == 0.12


def test_version_and_completion(labctl):
    assert re.fullmatch(r"labctl, version \d+\.\d+\.\d+\n", labctl("--version").stdout)
    asking = {"_LABCTL_COMPLETE": "bash_complete", "COMP_WORDS": "labctl sweep --mode f", "COMP_CWORD": "3"}
    answer = subprocess.run(
        [sys.executable, "-m", "labctl"], env=os.environ | asking, capture_output=True, text=True
    )
    assert answer.stdout == "plain,fly\n"
