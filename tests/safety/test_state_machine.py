"""A slice of benchmarks/bench_sequences.py."""

import pytest
from bench_sequences import describe
from sequences.machine import run_sequences
from sequences.session import Session


def test_random_sequences_break_no_rule():
    counts, failures = run_sequences(15, seed=1)
    assert not failures, describe(failures)
    assert counts["outcome: good points checked"] > 30


@pytest.mark.parametrize(
    ("spoil", "rule"),
    [
        (lambda simulated: setattr(simulated.generators["lo"], "on", True), "1: RF is on between steps"),
        (lambda simulated: simulated.stages["rail"].move_to(-17), "3: the rail was sent past a limit"),
        (lambda simulated: setattr(simulated, "detector_gain", 1.0), "4: a wrong point is stored as good"),
    ],
)
def test_the_checks_would_notice(spoil, rule):
    session = Session(["digitizer"])
    spoil(session.simulated)
    session.check()
    session.sweep(points=2)
    session.finish()
    assert any(broken.startswith(rule) for broken in session.broken)
