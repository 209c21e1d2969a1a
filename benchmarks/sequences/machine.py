"""The Hypothesis state machine that draws a `Session`'s steps at random."""

import collections
import random
import traceback

import hypothesis
from foreign_devices import ROLES
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from sequences.scenario import CHANGES, HOSTILE_MD, LASTING_FAULTS, PASSING_FAULTS, PLANS
from sequences.session import Session

STEPS = 3


def pick(rng, **weights):
    return rng.choices(list(weights), list(weights.values()))[0]


def some_action(rng, **weights):
    """The name of a method of `Session`, and its arguments."""
    match name := pick(rng, **weights):
        case "change":
            return name, rng.choice(list(CHANGES)), pick(rng, device=3, panel=1)
        case "inject":
            return name, rng.choice(PASSING_FAULTS + LASTING_FAULTS)
        case "pause":
            return name, rng.random() < 0.1  # Bluesky sleeps for 0.5 s at a deferred one
        case "suspend":
            meanwhile = some_action(rng, nothing=3, suspend=2, pause=2, change=1, inject=1)
            nested = meanwhile[:1] if meanwhile[:1] == ("suspend",) else meanwhile
            return name, nested, rng.random() < 0.5
        case "nothing":
            return ()
    return (name,)


def some_moment(rng):
    """A sweep sends about 90 messages before its first point, and 20 for each point."""
    points = rng.choice([0, 0, 1, 1, 1, 2, 2, 3])
    return points, rng.randrange(95) if not points else rng.choice([0, rng.randrange(22), rng.randrange(22)])


def some_upsets(rng, command=False):
    weights = {"change": 4, "inject": 5, "replace_journal": 0.7} | (
        {} if command else {"suspend": 7, "pause": 2}
    )
    count = rng.choice([0, 1, 1, 1, 2, 2, 3])
    return tuple((*some_moment(rng), *some_action(rng, **weights)) for _ in range(count))


def some_sweep(rng, *, ours=False, paused=False):
    """The arguments of `Session.sweep`."""
    kind = pick(rng, step=12, fly=5, adaptive=1)
    if not ours and rng.random() < 0.4:
        kind = rng.choice(["scan", "motor scan", "level scan", "count"])
    command = kind in PLANS and not paused and rng.random() < 0.4
    return {
        "route": "command" if command else "engine",
        "kind": kind,
        "arc": rng.choice(["up", "down"]),
        "points": rng.choice([3, 3, 4, 4, 5, 6]),
        "upsets": ((*some_moment(rng), *some_action(rng, pause=1)),) if paused else some_upsets(rng, command),
    }


class BenchMachine(RuleBasedStateMachine):
    """Hypothesis chooses the rules, and a seeded generator their details.

    Hypothesis's own draws favour the simplest values, and would put most pauses at one message. There are no
    preconditions, since a busy machine's timing would then change what it draws, which it takes for an error.
    """

    def __init__(self, counts, failures, sequences, seed):
        super().__init__()
        self.seed = seed
        self.counts, self.failures, self.session, self.script = counts, failures, None, []
        self.is_spare = counts["sequences"] >= sequences  # Hypothesis does not count those that it cuts short

    def do(self, step, *arguments, **keywords):
        if self.is_spare:
            return
        if step != "check":
            written = [*map(repr, arguments), *(f"{key}={value!r}" for key, value in keywords.items())]
            self.script.append(f"session.{step}({', '.join(written)})")
        try:
            getattr(self.session, step)(*arguments, **keywords)
        except Exception as error:
            self.session.require(False, f"crash: {type(error).__name__}", traceback.format_exc(-4))

    def maybe(self, **weights):
        if step := some_action(self.rng, **weights):
            self.do(*step)

    def have_a_pause(self, ours=False):
        if self.session and not self.session.paused:
            self.do("sweep", **some_sweep(self.rng, ours=ours, paused=True))

    @initialize(salt=st.integers(0, 2**32))
    def open_bench(self, salt):
        rng = self.rng = random.Random(f"{self.seed} {self.counts['sequences']} {salt}")
        foreign, seed = rng.sample(ROLES, rng.choice([0, 0, 0, 1, 2, 3, 6])), rng.randrange(1000)
        self.script.append(f"session = Session({foreign}, {seed})")
        if not self.is_spare:
            self.session = Session(foreign, seed, self.counts)

    @rule()
    def any_step(self):
        """Hypothesis favours the rule whose name comes first, so that one stands for the rich ones."""
        getattr(self, pick(self.rng, sweep=2, upset_and_sweep=1, pause_and_go_on=2, end_and_resume=3))()

    @rule()
    def sweep(self):
        self.do("sweep", **some_sweep(self.rng))
        if self.rng.random() < 0.5:
            self.do("damage_a_line", round(self.rng.random(), 2))

    @rule()
    def upset_and_sweep(self):
        self.maybe(change=2, inject=1)
        self.do("sweep", **some_sweep(self.rng))

    @rule()
    def ask_for_too_much(self):
        sweep = some_sweep(self.rng) | {"points": 3, "upsets": ()}
        if self.rng.random() < 0.6:
            route = pick(self.rng, engine=2, command=2, keyword=1)
            self.do("sweep", **sweep | {"route": route, "md": self.rng.choice([*HOSTILE_MD, "simulated"])})
        else:
            self.do("sweep", **sweep | {"arc": self.rng.choice(["past the limit", "through the arc"])})
            self.do("move_rail", self.rng.choice([3, 25, -17, -30]))

    @rule()
    def pause_and_go_on(self):
        self.have_a_pause()
        self.maybe(nothing=2, change=2, inject=1)
        self.do("go_on", some_upsets(self.rng))

    @rule()
    def end_and_resume(self):
        self.maybe(nothing=1, change=1)
        if self.session and not self.session.unfinished():
            self.have_a_pause(ours=self.rng.random() < 0.6)
        self.do("end", self.rng.choice(["abort", "stop", "halt"]))
        self.maybe(nothing=3, change=1, close_bench=1)
        self.do("resume_run", self.rng.random() < 0.4, some_upsets(self.rng, command=True))

    @rule()
    def close_bench(self):
        if self.rng.random() < 0.5:
            self.have_a_pause()
        self.do("close_bench", self.rng.random() < 0.5)
        self.maybe(go_on=1, use_closed_bench=1)

    @invariant()
    def the_rules_hold(self):
        self.do("check")

    def teardown(self):
        if self.session:
            self.do("finish")
            if len(self.script) > 2:  # more than the opening and the finish
                foreign = self.session.foreign
                self.counts.update(["sequences", *(f"bench: foreign {role}" for role in foreign)])
                self.counts["sequences that broke a rule"] += bool(self.session.broken)
                self.counts[f"bench: {'with foreign devices' if foreign else 'all ours'}"] += 1
            script = "\n".join(self.script)
            self.failures += [(rule, detail, script) for rule, detail in self.session.broken.items()]


def run_sequences(sequences, seed, before_each=lambda: None):
    """Returns how often each thing happened, and each broken rule with its detail and a script."""
    counts, failures = collections.Counter(), []

    @hypothesis.seed(seed)
    def machine():
        before_each()
        return BenchMachine(counts, failures, sequences, seed)

    options = hypothesis.settings(
        max_examples=sequences,
        stateful_step_count=STEPS,
        deadline=None,
        database=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    run_state_machine_as_test(machine, settings=options)
    return counts, failures
