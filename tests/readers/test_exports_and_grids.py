"""labctl's own exports, tables of angles by frequencies, and rows between a header and its data."""

import csv

import h5py
import numpy as np
import openpyxl
import pytest

import labctl
from labctl.analysis.readers import read_pattern

GEOMETRY = [
    "cell.segments=2",
    "cell.lengths=['5cm', '7cm']",
    "cell.length=12cm",
    "lo.frequency=6.9GHz",
    "lo.power=-14dBm",
    "lo.field=34.6mV/m",
    "lo.distance=0.8m",
    "lo.zero_sigma=0.2deg",
    "room.gain_wander=1%",
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with labctl.open_bench("paper", [*GEOMETRY, "sim.signal.angle=5deg"], sim=True, seed=2) as bench:
        return labctl.sweep(bench, -30, 40, 19, two_way=True, data=tmp_path_factory.mktemp("runs"))


def numbers(result):
    found = result.to_dict()
    return {key: found[key] for key in ("parameters", "verdict", "frequency_hz", "segments", "simulated")}


def test_the_fit_of_an_export_is_the_fit_of_its_run(run, tmp_path):
    expected = numbers(labctl.fit(run))
    for name in ("sweep.csv", "sweep.nxs"):
        assert numbers(labctl.fit(labctl.export(run, tmp_path / name))) == expected
    with h5py.File(tmp_path / "sweep.nxs", "r+") as file:  # as the first release wrote it
        del file["entry/readings/sweep"]
    assert numbers(labctl.fit(tmp_path / "sweep.nxs")) == expected


def test_any_reader_opens_the_csv_and_it_does_not_give_the_hidden_truth_away(run, tmp_path):
    path = labctl.export(run, tmp_path / "sweep.csv")
    names, *_ = csv.reader(path.read_text("utf-8").splitlines())
    assert names[:-1] == list(labctl.runs.sweep_data.all_columns(run))
    assert np.loadtxt(path, delimiter=",", skiprows=1)[:, -1].tolist() == [1] * 19 + [2] * 19
    assert "lo.distance=0.8+m" in names[-1]
    assert "sim." not in names[-1]
    assert len(read_pattern(path, where={"sweep": "2"}).value) == 19


def test_a_csv_saved_as_a_workbook_keeps_its_bench(run, tmp_path):
    names, *rows = csv.reader(labctl.export(run, tmp_path / "sweep.csv").read_text("utf-8").splitlines())
    book = openpyxl.Workbook()
    for row in [names, *rows]:
        book.active.append(row)
    book.save(tmp_path / "sweep.xlsx")
    assert numbers(labctl.fit(tmp_path / "sweep.xlsx")) == numbers(labctl.fit(run))


def test_a_damaged_export_gets_one_message(run, tmp_path):
    path = labctl.export(run, tmp_path / "sweep.csv")
    path.write_text(path.read_text("utf-8").replace("0.8+m", "0.8+s"), "utf-8")
    with pytest.raises(labctl.InputError, match=r"bench that it carries is damaged.*lo\.distance"):
        labctl.fit(path)
    path = labctl.export(run, tmp_path / "sweep.nxs")
    with h5py.File(path, "r+") as file:
        del file["entry/data/amplitude"]
        file.create_dataset("entry/data/amplitude", (10**12,), "f8", chunks=True)
    with pytest.raises(labctl.InputError, match="more than the limit"):
        labctl.fit(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(labctl.InputError, match="damaged"):
        labctl.fit(path)


def table(tmp_path, header, row="{0},{1}"):
    path = tmp_path / "table.csv"
    rows = (row.format(angle, 1250 + angle, -20 - angle, -40 - angle) for angle in range(0, 90, 10))
    path.write_text("\n".join([header, *rows]), "utf-8")
    return path


@pytest.mark.parametrize(
    "between",
    ["-,-", "--,--", "[-],[-]", "\u2013,\u2013", "n/a,n/a", "NaN,NaN", "a.u.,-", "x,y", "-,-\nrail,detector"],
)
def test_a_row_below_the_header_does_not_take_its_units(tmp_path, between):
    pattern = read_pattern(table(tmp_path, f"Angle (deg),Beat (mV)\n{between}"))
    assert (pattern.value[0], pattern.unit) == (1.25, "V")


def test_names_units_and_comments_in_three_rows(tmp_path):
    assert read_pattern(table(tmp_path, "Angle,Beat\ndeg,mV\nrail,after the amplifier")).value[0] == 1.25


@pytest.mark.parametrize(
    "header",
    [
        "NaN,1500000000,1750000000,2e9",
        ",1.5,1.75,2",
        "deg \\ MHz,1500,1750,2000",
        "Angle,1500,1750,2000",
        "0,1.5e9,1.75e9,2e9",
        "Angle,S21_1p5GHz,S21_1p75GHz,S21_2GHz",
        "Azimuth (deg),1.5 GHz,1.75GHz,2 GHz",
        "Azimuth (deg),Gain 1500 MHz (dB),Gain 1750 MHz (dB),Gain 2000 MHz (dB)",
    ],
)
def test_the_frequency_picks_the_column(tmp_path, header):
    path = table(tmp_path, header, "{0},-{1},{2},{3}")
    pattern = read_pattern(path, frequency=1.75e9)
    assert (pattern.quantity, pattern.angle_deg.tolist()) == ("db", list(range(0, 90, 10)))
    assert pattern.value.tolist() == list(range(-20, -110, -10))
    with pytest.raises(labctl.InputError, match="no column for 1600000000 Hz"):
        read_pattern(path, frequency=1.6e9)
    with pytest.raises(labctl.InputError, match="Choose one with --frequency"):
        read_pattern(path)


def test_an_underscore_within_a_frequency_is_not_guessed(tmp_path):
    with pytest.raises(labctl.InputError, match="--value-column"):
        read_pattern(table(tmp_path, "Angle,1_5GHz,2_0GHz,3_2GHz", "{0},-{1},{2},{3}"), frequency=2e9)


def test_the_antenna_ranges_sample(samples):
    result = labctl.fit(samples / "layouts" / "angle_by_frequency.csv", frequency=1.5e9)
    assert result.to_dict()["measured_hpbw_deg"] == pytest.approx(60, abs=1)


def test_a_very_wide_export_is_refused_as_such(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("\n".join([",".join(["0.5"] * 10_000)] * 2), "utf-8")
    with pytest.raises(labctl.InputError, match="10,000 columns"):
        labctl.beat(path)
