"""Random sweeps, pauses, suspensions, faults, changes and closes: is the bench safe, and is the run true?

A Hypothesis state machine drives a dry run through the public API. The emulators' state and the simulated
atoms say what really happened. A sequence that breaks a rule is printed as a script that replays it:
run that in this folder, after `from sequences.session import Session`, and look at `session.broken`.
"""

import argparse
import collections
import faulthandler
import functools
import logging
import sys
import time

from sequences.machine import run_sequences
from sequences.scenario import HANG_SECONDS


def describe(failures):
    """Each broken rule, with the five shortest sequences that broke it."""
    by_rule = collections.defaultdict(list)
    for name, detail, script in failures:
        by_rule[name].append((len(script), detail, script))
    return "\n".join(
        f"\nRule {name} (in {len(found)} sequences)"
        + "".join(f"\n{detail}\n{script}\n" for _, detail, script in sorted(found)[:5])
        for name, found in sorted(by_rule.items())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in ("bluesky", "ophyd", "asyncio"):  # they log a traceback for each failure that they also raise
        logging.getLogger(name).addHandler(logging.NullHandler())
    began = time.monotonic()
    watchdog = functools.partial(faulthandler.dump_traceback_later, HANG_SECONDS, exit=True)
    counts, failures = run_sequences(arguments.sequences, arguments.seed, watchdog)
    faulthandler.cancel_dump_traceback_later()
    for name, count in sorted((+counts).items()):
        print(f"{count:7} {name}")
    print(describe(failures))
    failed = counts["sequences that broke a rule"]
    print(f"{failed} of {counts['sequences']} sequences broke a rule, in {time.monotonic() - began:.0f} s")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
