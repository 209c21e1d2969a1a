"""Peak memory of a 1000-segment pattern at 10,000 angles, against one unsplit array of the same integral."""

import sys
import time
import tracemalloc
from dataclasses import replace

import numpy as np

from labctl.analysis.theory.planning.paper_numbers import paper_array
from labctl.analysis.theory.response.aperture import beat_amplitude
from labctl.analysis.theory.response.fields import grid_for

MOST_BYTES = 500e6
ANGLES = np.radians(np.linspace(-90, 90, 10_000))


def main():
    plane = paper_array(0.16, 1000)
    near = replace(plane, lo=replace(plane.lo, distance=30.0), signal=replace(plane.signal, distance=50.0))
    unsplit = ANGLES.size * grid_for(near).z.size * np.dtype(complex).itemsize
    peaks = []
    for name, receiver in (("Plane waves (closed form)", plane), ("Near field (aperture integral)", near)):
        tracemalloc.start()
        start = time.process_time()
        beat_amplitude(receiver, lo_angle=ANGLES)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        peaks.append(peak)
        print(f"{name}: {peak / 1e6:.0f} MB, {peak / unsplit:.3f} of an unsplit array, {seconds:.2f} CPU s")
    return 0 if max(peaks) < MOST_BYTES else 1


if __name__ == "__main__":
    sys.exit(main())
