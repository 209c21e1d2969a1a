import json
import subprocess
import sys
import time
import uuid

import pytest

from labctl import InputError, RunWriter
from labctl.results.calibration import FILE_NAME, cite, compose, fields, save

RESULTS = {
    "autler_townes": {"field_v_per_m_per_sqrt_mw": {"value": 0.2, "sigma": 0.002}},
    "signal_path": {"field_v_per_m_per_sqrt_mw": {"value": 0.01, "sigma": 0.0002}},
    "lo": {
        "signal_level_dbm": -20,
        "lo_angle_deg": 12,
        "beat": {  # with a null at -9 dBm
            "lo_level_dbm": [-22, -20, -18, -16, -14, -12, -10, -8, -6],
            "amplitude_v": [13e-4, 11e-4, 9e-4, 7e-4, 5e-4, 3e-4, 1e-4, 1e-4, 3e-4],
            "sigma_v": [1e-6] * 9,
        },
    },
    "sensitivity": {
        "lo_level_dbm": -20,
        "responsivity_v_per_v_per_m": {"value": 1.11, "sigma": 0.02},
        "compression_dbm": {"value": 0.0, "sigma": 0.2},
        "linear_up_to_dbm": 0.0,
    },
}


@pytest.fixture
def bench(dry_bench):
    bench = dry_bench()
    for device in bench.devices().values():
        device.connect()
    return bench


@pytest.fixture
def stored(bench, tmp_path):
    """Saves a calibration of `bench` in a run folder, and returns its id."""

    def store(age=0.0, **changes):
        start = bench.metadata() | {"uid": str(uuid.uuid4()), "time": time.time() - age} | changes
        writer = RunWriter(tmp_path)
        writer("start", start)
        writer.close()
        save(compose(start, RESULTS, {}), writer.folder)
        return start["uid"]

    return store


def test_auto_takes_the_newest_that_fits_and_says_what_it_passed_over(bench, stored, tmp_path, caplog):
    assert cite(bench, tmp_path / "absent") == {}
    _, fitting = stored(age=300), stored(age=200)
    assert cite(bench, tmp_path)["calibration"]["id"] == fitting
    assert not caplog.messages
    other = stored(age=100, instruments=bench.metadata()["instruments"] | {"lo": "another"})
    assert cite(bench, tmp_path)["calibration"]["id"] == fitting
    assert f"{other[:8]} is passed over: lo was 'another'" in caplog.text
    assert cite(bench, tmp_path, "none") == {}


@pytest.mark.parametrize("change", ["lo.frequency=7GHz", "cell.length=10cm", "signal.distance=3m"])
def test_a_named_calibration_of_another_bench_is_refused(stored, dry_bench, tmp_path, change):
    with pytest.raises(InputError, match=f"does not fit: {change.partition('=')[0]} was"):
        cite(dry_bench(change), tmp_path, stored()[:8])


def test_a_simulated_calibration_never_serves_a_real_bench(bench, stored, tmp_path, monkeypatch, caplog):
    stored()
    monkeypatch.setattr(type(bench), "simulated", False)
    assert cite(bench, tmp_path) == {}
    assert "it is simulated" in caplog.text


def test_an_old_one_gives_fields_but_no_responsivity(bench, stored, tmp_path, caplog):
    stored(age=3 * 86400)
    assert list(fields(bench.metadata() | cite(bench, tmp_path))) == [
        "lo_field_v_per_m",
        "signal_field_v_per_m",
    ]
    assert "3.0 days old" in caplog.text


@pytest.mark.parametrize(
    "damage", [None, {"format": 2}, {"results": []}, {"taken": "noon"}, {"id": 4}, {"bench": {}}]
)
def test_a_damaged_file_is_passed_over_or_refused(bench, stored, tmp_path, caplog, damage):
    name = stored()
    [path] = tmp_path.glob(f"*/{FILE_NAME}")
    path.write_text("{" if damage is None else json.dumps(json.loads(path.read_text()) | damage))
    assert cite(bench, tmp_path) == {}
    assert FILE_NAME in caplog.text
    with pytest.raises(InputError, match=FILE_NAME):
        cite(bench, tmp_path, name)


def test_fields_follow_the_levels_and_the_responsivity_only_what_was_measured(bench, stored, tmp_path):
    stored()
    start = bench.metadata() | cite(bench, tmp_path)

    def at(lo, **signal):
        tables = start["bench"]
        changed = {"lo": tables["lo"] | {"power": f"{lo} dBm"}, "signal": tables["signal"] | signal}
        return fields(start | {"bench": tables | changed})

    def responsivity(lo, **signal):
        return getattr(at(lo, **signal).get("responsivity_v_per_v_per_m"), "value", None)

    assert fields(bench.metadata()) == {}
    assert at(-20)["lo_field_v_per_m"].to_dict() == pytest.approx({"value": 0.02, "sigma": 2e-4})
    assert at(-20, power="0 dBm")["signal_field_v_per_m"].value == pytest.approx(0.01)
    assert responsivity(-20) == responsivity(-20, angle="12 deg") == 1.11
    assert responsivity(-17) == pytest.approx(0.8)
    assert [responsivity(-9), responsivity(0), responsivity(-20, power="-5 dBm")] == [None] * 3
    assert [responsivity(-20, beat_frequency="1000000 Hz"), responsivity(-20, angle="40 deg")] == [None] * 2


def test_citing_and_analysing_need_no_instrument_library():
    code = "import sys, labctl.results.tune_results; assert not {'ophyd', 'bluesky'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_calibration_from_before_a_key_existed_keeps_its_responsivity(bench, stored, tmp_path, caplog):
    tables = bench.config.to_tables()
    del tables["detector"]["noise"], tables["probe"]["linewidth"]
    stored(bench=tables)
    [path] = tmp_path.glob(f"*/{FILE_NAME}")
    old = json.loads(path.read_text())
    old["results"]["autler_townes"]["relative_errors"] = {"uneven_field": 0.005}
    path.write_text(json.dumps(old))
    assert "responsivity_v_per_v_per_m" in fields(bench.metadata() | cite(bench, tmp_path))
    assert "leave out glass and Zeeman sublevels" in caplog.text


@pytest.mark.parametrize("calibrated", ["true", "false"])
def test_a_fitted_density_is_no_other_vapor(dry_bench, stored, tmp_path, calibrated):
    stored()
    later = dry_bench("cell.density=4e10cm^-3", f"atoms.calibrated={calibrated}")
    cited = cite(later, tmp_path)
    found = fields(later.metadata() | cited)
    assert "lo_field_v_per_m" in found
    assert ("responsivity_v_per_v_per_m" in found) == (calibrated == "true")
