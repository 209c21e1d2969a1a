"""format-1/ is a run as the first release stored it: cut short, resumed, and annotated. Never change it."""

import shutil
from pathlib import Path

import pytest

import labctl
from labctl.analysis.demodulation import demodulate


@pytest.fixture
def run(tmp_path):
    return labctl.load_run(shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "run"))


def test_it_opens_whole(run):
    assert (run.plan, run.status, run.points, run.simulated) == ("angle_sweep", "complete", 15, True)
    assert [note.text for note in run.notes] == ["at the start", "added later"]
    assert run.tags == ["format-1"]
    assert run.settings["lo"]["power"] == (-17, "dBm")
    assert (run.bench.cell.length, run.bench.truth().signal.angle) == (0.16, 3)
    table = run.table()
    assert table["rail"] == pytest.approx(range(-28, 29, 4), abs=1e-3)
    for row in (0, 14):  # one from each file
        tone = demodulate(
            run.waveform(row)[0], table["waveform_interval"][row], table["digitizer_frequency"][row]
        )
        assert tone.amplitude == pytest.approx(table["digitizer_amplitude"][row], abs=tone.sigma)


def test_it_fits_and_exports(run, tmp_path):
    angle = labctl.fit(run).parameters["signal_angle_deg"]
    assert abs(angle.value - 3) < 3 * angle.sigma < 0.5
    for name in ("run.csv", "run.nxs", "run.jsonl"):
        assert labctl.export(run, tmp_path / name).stat().st_size > 1000


def test_its_first_part_can_still_be_resumed(run):
    journal = run.folder / "journal.jsonl"
    text = journal.read_bytes()
    journal.write_bytes(text[: text.rindex(b'["start"')])
    assert labctl.resume(run.folder).points == 15
