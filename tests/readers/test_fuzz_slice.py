"""A slice of benchmarks/fuzz_readers.py."""

import fuzz_readers


def test_spoilt_files_give_a_result_or_one_message(tmp_path):
    outcomes = {}
    for name, (read, path) in fuzz_readers.write_good_files(tmp_path).items():
        assert fuzz_readers.outcome(read, path) == "result", name
        for seed in range(6):
            with fuzz_readers.spoilt(tmp_path / name, seed):
                outcomes[name, seed] = fuzz_readers.outcome(read, path)
    assert {case: found for case, found in outcomes.items() if found not in ("result", "refusal")} == {}
    assert set(outcomes.values()) == {"result", "refusal"}
