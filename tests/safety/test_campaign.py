"""A slice of benchmarks/fault_campaign.py."""

import numpy as np
import pytest
from fault_campaign import START, STOP, faulty_sweep, killed_sweep, wrong_points

import labctl


@pytest.mark.parametrize("seed", range(5))
def test_random_faults_cost_no_point_and_leave_rf_off(seed, tmp_path):
    _, failures = faulty_sweep(seed, tmp_path)
    assert failures == []


def test_a_kill_costs_no_point_and_no_waveform(tmp_path):
    assert killed_sweep(0, tmp_path, points=61) == ("killed", [])


def test_the_campaign_would_notice_a_wrong_point(dry_bench, tmp_path):
    run = labctl.sweep(dry_bench("sim.flaws.zero_error=1deg"), START, STOP, 5, data=tmp_path)
    assert np.isin([1, 3], wrong_points(run, dry_bench(), 5)).all()
