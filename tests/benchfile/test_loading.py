import math
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl import InputError
from labctl.benchfile.load import load_bench
from labctl.benchfile.units import format_measure, parse_measure

TEXT = '# Zelle, 20 \N{DEGREE SIGN}C\n[cell]\nlength = "15 cm"\n[signal]\nfield = "2 \N{MICRO SIGN}V/cm"\n'


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("16 cm", "m", 0.16),
        ("6.9458GHz", "Hz", 6.9458e9),
        ("1 mHz", "Hz", 1e-3),
        ("0.1 mW", "dBm", -10),
        ("\N{MINUS SIGN}12\N{DEGREE SIGN}", "deg", -12),
        ("1 rad", "deg", math.degrees(1)),
        ("20 degC", "K", 293.15),
        ("4.89e10 cm^-3", "m^-3", 4.89e16),
        ("0.424 /cm", "1/m", 42.4),
        ("1 uV/cm", "V/m", 1e-4),
    ],
)
def test_units_convert(text, unit, value):
    assert parse_measure(text, unit) == pytest.approx(value, rel=1e-12)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_written_value_reads_back_exactly(value):
    assert parse_measure(format_measure(value, "m"), "m") == value


@given(st.text("0123456789.,-e^/*() mVdBHzgC", max_size=12), st.sampled_from(["m", "dBm", "K", "V/m"]))
def test_any_text_is_a_number_or_a_named_error(text, unit):
    try:
        assert math.isfinite(parse_measure("1" + text, unit))
    except InputError as error:
        assert repr("1" + text) in str(error)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_by_notepad_open(tmp_path, encoding):
    text = ("\ufeff" if encoding == "utf-16-be" else "") + TEXT.replace("\n", "\r\n")
    (tmp_path / "b.toml").write_bytes(text.encode(encoding))
    bench = load_bench(tmp_path / "b.toml")
    assert (bench.cell.length, bench.signal.field) == (0.15, 2e-4)


def test_a_legacy_code_page_is_named_with_its_line(tmp_path):
    (tmp_path / "b.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 1 .*Save it as UTF-8"):
        load_bench(tmp_path / "b.toml")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("cell.lenght=3cm", r"cell\.lenght: unknown key\. Did you mean length"),
        ("sim.cel.length=3cm", r"sim\.cel: unknown key\. Did you mean cell"),
        ("sim.flaws.backlsh=1", r"sim\.flaws\.backlsh: unknown key\. Did you mean backlash"),
        ("cell.length=3", r"cell\.length: .*no unit"),
        ("cell.length=3GHz", r"cell\.length: .*does not convert to m"),
        ("cell.length=-3cm", r"cell\.length: .*more than 0 m"),
        ("cell.length=1,5cm", r"cell\.length: .*decimal point"),
        ("sim.cell.length=0cm", r"sim\.cell\.length: .*more than 0 m"),
        ("cell.segments=2.5", r"cell\.segments: .*integer"),
        ("cell.window_transmission=nan", r"cell\.window_transmission"),
        ("lo.frequency=6e9rad/s", r"lo\.frequency: .*does not convert to Hz"),
        ("lo.power=30dBm", r"lo\.power: .*instruments\.lo\.max_power"),
        ("instruments.rail.min_angle=100", r"instruments\.rail: min_angle is not below"),
        ("cell=3", r"cell: this is a table"),
        ("cell.length", r"KEY=VALUE"),
        ("format=2", r"Upgrade labctl"),
    ],
)
def test_a_wrong_key_is_named_with_its_fix(override, message):
    with pytest.raises(InputError, match=message):
        load_bench("paper", [override])


@pytest.mark.parametrize("preset", ["paper", "lab"])
def test_a_resolved_bench_reads_back_the_same(tmp_path, preset):
    bench = load_bench(
        preset, ["lo.angle=0.1rad", "sim.cell.length=15cm", "instruments.rail.keep_out=[[70,80]]"]
    )
    (tmp_path / "b.toml").write_text(bench.to_toml())
    assert load_bench(tmp_path / "b.toml") == bench
    assert "preset" not in tomllib.loads(bench.to_toml())


def test_the_truth_differs_only_where_told():
    bench = load_bench("paper", ["cell.segments=4", "sim.cell.length=15cm"])
    assert (bench.cell.length, bench.truth().cell.length, bench.truth().cell.segments) == (0.16, 0.15, 4)


def test_a_new_level_drives_the_same_horn_harder():
    hidden_loss = load_bench("paper", ["sim.lo.field=10mV/m"])
    bench = load_bench(hidden_loss, ["lo.power=3dBm"])
    assert (bench.lo.field, bench.truth().lo.field) == pytest.approx((0.346, 0.1))
    assert load_bench("paper", ["lo.power=3dBm", "lo.field=1V/m"]).lo.field == 1


def test_an_empty_file_is_not_taken_for_the_papers_bench(tmp_path):
    (tmp_path / "bench.toml").touch()
    with pytest.raises(InputError, match="is empty"):
        load_bench(tmp_path / "bench.toml")
