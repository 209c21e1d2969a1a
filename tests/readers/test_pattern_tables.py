import csv
import math
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from labctl.analysis.errors import InputError
from labctl.analysis.readers import read_pattern
from labctl.analysis.readers.beat_note import beat

ANGLES = np.arange(-30, 31, 2.5)
VOLTS = np.round(0.01 + np.abs(np.sinc((ANGLES - 4) / 17)), 4)


def rows(form):
    return "".join(
        form.format(a=a, rad=math.radians(a), v=v, mv=v * 1e3, db=20 * math.log10(v)) + "\n"
        for a, v in zip(ANGLES, VOLTS, strict=True)
    )


BODY = rows("{a},{v}")
PLAIN = "Angle (\N{DEGREE SIGN}),Amplitude (V)\n" + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "german": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "quoted commas": '"Winkel [Grad]","Spannung [V]"\n'
    + rows('"{a}";"{v}"').replace(".", ",").replace(";", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": "  angle (deg)   amplitude (V)\n" + rows("{a:10.2f} {v:12.4f}"),
    "savetxt": "# angle_deg amplitude_mV\n" + rows("{a:.18e} {mv:.18e}"),
    "title, blanks and footer": "Cell 2, 15 cm\n\n" + PLAIN.replace("\n", "\n\n") + ",\nMean,0.4\n",
    "remarks": PLAIN.replace("\n0.0,", "\n# realigned\n0.0,"),
    "row of units": "angle,signal\ndeg,mV\n" + rows("{a},{mv:.1f}"),
    "radians": "theta [rad],U [V]\n" + rows("{rad},{v}"),
    "other order": "note,Beat / mV,Temperature,LO angle / deg\n" + rows("ok,{mv:.1f},21.5,{a}"),
    "minus signs": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "no header": BODY,
}


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return write


def check(pattern, values=VOLTS):
    np.testing.assert_allclose(pattern.angle_deg, ANGLES, atol=1e-9)
    np.testing.assert_allclose(pattern.value, values, atol=1e-9)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_pattern(table, spelling):
    pattern = read_pattern(table(SPELLINGS[spelling]))
    check(pattern)
    assert pattern.quantity == "amplitude"


@pytest.mark.parametrize(
    ("heading", "quantity", "unit", "factor"),
    [
        ("Power (dBm)", "db", "dBm", 1),
        ("S21 [dB]", "db", "dB", 1),
        ("P (\N{MICRO SIGN}W)", "power", "W", 1e-6),
        ("R (mVrms)", "amplitude", "V", 1e-3 * math.sqrt(2)),
        ("U (Vpp)", "amplitude", "V", 0.5),
        ("Power (a.u.)", "power", "", 1),
    ],
)
def test_the_unit_says_what_the_readings_are(table, heading, quantity, unit, factor):
    pattern = read_pattern(table(f"Angle (deg),{heading}\n{BODY}"))
    check(pattern, VOLTS * factor)
    assert (pattern.quantity, pattern.unit) == (quantity, unit)


def test_what_was_assumed_is_said(table):
    said = " ".join(read_pattern(table(rows("{a},{db:.2f}") + "35,#N/A\n")).assumptions)
    for assumption in ("as degrees", "column 2 as dB", "line 26"):
        assert assumption in said
    assert read_pattern(table(PLAIN)).assumptions == ()


def test_repeated_angles_keep_their_order_and_sigma_its_unit(table):
    pattern = read_pattern(table("angle (deg),amplitude (V),error (mV)\n" + 2 * rows("{a},{v},3")))
    np.testing.assert_allclose(pattern.angle_deg, np.tile(ANGLES, 2))
    np.testing.assert_allclose(pattern.sigma, 0.003)


@pytest.mark.parametrize(
    ("content", "option", "settled"),
    [
        (rows("{rad},{v}"), "--angle-unit", {"angle_unit": "rad"}),
        ("angle,gain\n" + BODY, "--quantity", {"quantity": "amplitude"}),
        ("angle,A (V),B (V)\n" + rows("{a},{db},{v}"), "--value-column", {"value_column": "B"}),
        ("az,el,volts\n" + rows("{db},{a},{v}"), "--angle-column", {"angle_column": 2}),
        ("angle,volts,error (%)\n" + rows("{a},{v},2"), "--sigma-column", {"sigma_column": "none"}),
        (
            "angle,volts,freq (GHz)\n" + rows("{a},{v},7") + rows("{a},1,8"),
            "--where",
            {"where": {"freq": "7.0"}},
        ),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_an_ambiguous_table_names_the_option_that_settles_it(table, content, option, settled):
    with pytest.raises(InputError, match=option):
        read_pattern(table(content))
    check(read_pattern(table(content), **settled))


def test_thousands_are_not_guessed(table):
    path = table("angle;power (W)\n0;1,234\n10;2,345\n20;1,111\n")
    with pytest.raises(InputError, match="--decimal"):
        read_pattern(path)
    assert read_pattern(path, decimal="comma").value[0] == 1.234


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("-25.0", "about -25"), "line 4, column 1"),
        (PLAIN.replace(".", ","), "decimal"),
        (PLAIN.replace("\n0.0,", "\nSecond cell\n0.0,"), "line 14 has text amid"),
        (PLAIN + "35,-0.1\n", "cannot be negative"),
        ("angle,beat,point\n" + rows("{a},{v} V,3"), r"column 2 .*cannot read '0.\d+ V'"),
        ("angle,level\n" + rows("{a},{db:.1f} dBm"), "column 2 .*cannot read"),
        ("angle,level\n" + rows("{a},({v})"), "column 2 .*cannot read"),
        (PLAIN.splitlines()[0], "no rows of numbers"),
        ("Angle (deg),Beat (V)\nrad,V\n" + BODY, "'deg or rad'"),
        (b"", "empty"),
        (bytes(range(32)) * 9, "binary"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or a locked Excel"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=range(13),
)
def test_a_spoilt_table_names_its_fault(table, content, cause):
    with pytest.raises(InputError, match=rf"table\.csv: .*{cause}"):
        read_pattern(table(content))


def test_a_workbook_with_a_title_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the cell"])
    sheet = book.create_sheet("Monday")
    for row in (["Sweep"], [], [None, "Angle", "Beat"], [None, "deg", "mV"]):
        sheet.append(row)
    for angle, volts in zip(ANGLES, VOLTS, strict=True):
        sheet.append([None, angle, volts * 1e3])
    book.save(path)
    check(read_pattern(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_pattern(path)
    check(read_pattern(path, sheet="Monday"))


def test_sizes_past_the_limits_are_refused(table, monkeypatch):
    with table(PLAIN).open("r+b") as file:
        file.truncate(51_000_000)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_pattern(file.name)
    with pytest.raises(InputError, match="longer than 100,000"):
        beat(table("1," * 300_000))
    monkeypatch.setattr("labctl.analysis.readers.pattern_table.MOST_ROWS", 20)
    with pytest.raises(InputError, match="limit of 20 rows"):
        read_pattern(table(PLAIN))
    monkeypatch.setattr("labctl.analysis.readers.tables.workbook.MOST_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(file.name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_pattern(file.name)


def test_an_exported_run_reads_back(labctl):
    from labctl.runs import sweep_data
    from labctl.runs.catalog import load_run

    labctl("sweep", "--sim", "--seed", 1, "--points", 5, "--set", "instruments.digitizer.averages=2")
    labctl("export", "last", "--out", "sweep.csv")
    [stored], read = sweep_data.patterns(load_run("last", "runs")), read_pattern("sweep.csv")
    for name in ("angle_deg", "value", "sigma", "flagged"):
        np.testing.assert_array_equal(getattr(read, name), getattr(stored, name))
    assert (read.averages, read.simulated, read.unit, read.assumptions) == (2, True, "V", ())

    with Path("sweep.csv").open(newline="") as file:
        header, *points = csv.reader(file)
    points[2][header.index("flagged")] = points[3][header.index("flagged")] = "1"
    points[3][header.index("sigma_v")] = ""
    with Path("sweep.csv").open("w", newline="") as file:
        csv.writer(file).writerows([header, *points])
    assert np.flatnonzero(read_pattern("sweep.csv").flagged).tolist() == [2, 3]


@pytest.mark.parametrize(("column", "other"), [("direction", -1), ("signal_horn_deg", 2)])
def test_an_export_of_several_patterns_is_not_merged_silently(table, column, other):
    path = table(f"lo_angle_deg,amplitude_v,{column}\n" + rows("{a},{v},1") + rows(f"{{a}},1,{other}"))
    with pytest.raises(InputError, match=f'--where "{column}=1"'):
        read_pattern(path)
    check(read_pattern(path, where={column: "1"}))
