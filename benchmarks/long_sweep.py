"""Time for each point, and memory, along a sweep of 10,000 points with waveforms. Not for Windows."""

import argparse
import resource
import sys
import tempfile
import time

import labctl


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000)
    points, marks = parser.parse_args().points, []
    tenth = points // 10

    def mark(name, document):
        if name == "event" and "waveform_interval" in document["data"] and document["seq_num"] % tenth == 0:
            marks.append((time.perf_counter(), peak_megabytes()))

    with labctl.open_bench("paper", sim=True, seed=1) as bench, tempfile.TemporaryDirectory() as data:
        run = labctl.sweep(bench, points=points, data=data, waveforms=True, callbacks=[mark])
        stored = sum(path.stat().st_size for path in run.folder.glob("*.h5")) / 1e6
    early, late = (1e3 * (marks[n + 1][0] - marks[n][0]) / tenth for n in (0, -2))
    print(f"second tenth {early:.2f} ms a point, last tenth {late:.2f} ms: {late / early:.2f}x")
    print(f"memory {marks[0][1]:.0f} MB after {tenth} points, {marks[-1][1]:.0f} MB after {points}")
    print(f"waveforms on disk: {stored:.0f} MB")


if __name__ == "__main__":
    main()
