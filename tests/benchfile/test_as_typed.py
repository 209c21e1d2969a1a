"""Bench files as people type and paste them."""

from pathlib import Path

import pytest

import labctl
from labctl.benchfile.load import load_bench
from labctl.benchfile.salvage import connections

TIDY = """format = 1
preset = "lab"
[cell]
length = "12 cm"
segments = 8
gap = "auto"
window_transmission = 0.99
[atoms]
model = "paper"
depletion = false
[instruments.rail]
driver = "newport-esp"
address = "COM3"
channel = 2
gear_ratio = -3
[instruments.digitizer.options]
samples_per_period = 40
[sim.cell]
segments = 8
"""
TYPED = """format = "1"
preset = " Lab"
[cell]
\u00a0\u00a0length\u00a0=\u00a0"12\u202fcm"
segments = "8"
gap = "Auto"
window_transmission = "0.99"
[atoms]
model = "PAPER"
depletion = "False"
[instruments.rail]
driver = "Newport-ESP"
address = "COM3"
channel = " 2"
gear_ratio = "-3"
[instruments.digitizer.options]
samples_per_period = "40"
[sim.cell]
segments = "8"
"""


def test_letter_case_quotes_and_no_break_spaces_change_nothing(tmp_path):
    for name, text in (("tidy", TIDY), ("typed", TYPED)):
        (tmp_path / name).write_text(text, "utf-8")
    tidy, typed = load_bench(tmp_path / "tidy"), load_bench(tmp_path / "typed")
    assert (typed.truth(), typed.instruments.rail) == (tidy.truth(), tidy.instruments.rail)
    assert connections(tmp_path / "typed", {})["rail"] == connections(tmp_path / "tidy", {})["rail"]
    with labctl.open_bench(tmp_path / "typed", sim=True) as bench:
        assert bench.digitizer.options["samples_per_period"] == 40
    assert load_bench("TYPICAL", ["cell.length\u00a0=\u00a05\u00a0cm"]) == load_bench(
        "typical", ["cell.length=5cm"]
    )


def test_a_file_with_a_presets_name_in_other_letters_is_still_that_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Lab").write_text('[cell]\nlength = "3 cm"', "utf-8")
    assert load_bench("Lab").cell.length == 0.03


@pytest.mark.parametrize("key", ["cell.segments", "atoms.depletion", "detector.efficiency"])
@pytest.mark.parametrize("text", ["eight", "1.5 cm", "nan", "2.5", "1\nother = 2"])
def test_other_text_is_still_refused(key, text):
    with pytest.raises(labctl.InputError, match=key):
        load_bench("paper", {key: text})


@pytest.mark.parametrize("depth", [20, 300, 600, 20_000])
def test_deep_nesting_gets_one_message(tmp_path, depth):
    lists, path = "[" * depth + "]" * depth, tmp_path / "bench.toml"
    dotted = "sim" + ".a" * min(depth, 2000)
    for text in (f"[cell]\nlengths = {lists}", f"{dotted} = 1", "a = " + "{a = " * depth + "1" + "}" * depth):
        path.write_text(text, "utf-8")
        with pytest.raises(labctl.InputError, match="nested more than"):
            load_bench(path)
        assert connections(path, {})  # `labctl off` must still work
    for override in (f"cell.lengths={lists}", f"{dotted}=1"):
        with pytest.raises(labctl.InputError, match="nested more than"):
            load_bench("paper", [override])
