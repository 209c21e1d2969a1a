"""Time and memory of finding runs among many, against a plain read of every run.json and an older labctl.

The runs are copies of one sweep of 121 points, with hard-linked journals, so all files are in the cache.
Each case runs in a fresh process, three times, and the fastest counts. Linux only.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import uuid
from datetime import datetime, timedelta
from pathlib import Path

STORE = "import labctl\nwith labctl.open_bench('paper', sim=True, seed=1) as b: labctl.sweep(b, data='one')"
CASES = {
    "read every run.json": "for f in Path(data).iterdir(): json.loads((f / 'run.json').read_bytes())",
    "load_run('last')": "load_run('last', data)",
    "list_runs()": "assert list_runs(data)",
    "labctl runs": "command(['--data', data], standalone_mode=False)",
    "next_scan_id": "catalog.next_scan_id(data)",
}
MEASURE = """
import json, resource, sys, time
from pathlib import Path
from labctl.cli.commands.runs import command
from labctl.runs import catalog, list_runs, load_run
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
data, before, began = sys.argv[1], peak(), time.perf_counter()
{}
print(time.perf_counter() - began, peak() - before)
"""


def python(code, folder, source, *arguments):
    environment = os.environ | ({"PYTHONPATH": str(source.resolve())} if source else {})
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True).stdout


def multiply(run, data, count):
    manifest = json.loads((run / "run.json").read_text())
    for number in range(count):
        started, uid = datetime(2026, 1, 1).astimezone() + timedelta(minutes=30 * number), str(uuid.uuid4())
        folder = data / f"{started:%Y-%m-%d_%H%M%S}_angle-sweep_{uid[:8]}_simulated"
        folder.mkdir(parents=True)
        (folder / "run.json").write_text(json.dumps(manifest | {"id": uid, "started": started.isoformat()}))
        for name in ("journal.jsonl", "bench.toml", "SIMULATED"):
            os.link(run / name, folder / name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--release", type=Path, help="an older labctl's folder; it also stores the runs")
    parser.add_argument("--release-runs", type=int, default=500, help="it keeps each journal in memory")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        python(STORE, scratch, options.release)
        [run] = Path(scratch, "one").iterdir()
        jobs = [("this", None, options.runs, list(CASES))]
        if options.release:
            shared = list(CASES)[1:4]
            jobs += [("this", None, options.release_runs, shared)]
            jobs += [("release", options.release, options.release_runs, shared)]
        for count in {job[2] for job in jobs}:
            multiply(run, Path(scratch, str(count)), count)
        for label, source, count, cases in jobs:
            for case in cases:
                outputs = (python(MEASURE.format(CASES[case]), scratch, source, str(count)) for _ in range(3))
                seconds, megabytes = min(tuple(map(float, output.split()[-2:])) for output in outputs)
                print(f"{label:8}{count:6} runs  {case:22}{seconds:8.3f} s {megabytes:7.1f} MB", flush=True)


if __name__ == "__main__":
    main()
