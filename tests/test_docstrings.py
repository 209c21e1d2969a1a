"""The examples in the docstrings of the public API run as written. They may assume `import labctl`."""

import doctest
import functools
import inspect

import pytest

import labctl
from labctl import devices, plans
from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting.result import FitResult
from labctl.analysis.readers.beat_note import Beat
from labctl.analysis.theory.planning.best_design import Design
from labctl.analysis.theory.planning.prediction import Prediction
from labctl.runs import Run

# Public calls return these, though no `__all__` lists them.
RETURNED = (Beat, Design, Estimate, FitResult, Prediction, Run)


def is_ours(value):
    return (getattr(value, "__module__", None) or "").split(".")[0] == "labctl"


def exported():
    for module in (labctl, plans, devices):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if inspect.ismodule(value):
                for inner, function in inspect.getmembers(value, inspect.isfunction):
                    if function.__module__ == value.__name__ and not inner.startswith("_"):
                        yield f"{value.__name__}.{inner}", function


def members(name, cls):
    for base in filter(is_ours, cls.__mro__):
        for inner, member in vars(base).items():
            routine = inspect.isroutine(member) or isinstance(member, property | functools.cached_property)
            if routine and not inner.startswith("_"):
                yield f"{name}.{inner}", member


def examples():
    """Each docstring that has an example, once, by its public name."""
    objects = [*exported(), *((cls.__name__, cls) for cls in RETURNED)]
    objects += [
        member for name, value in objects if inspect.isclass(value) for member in members(name, value)
    ]
    names = {value.__doc__: name for name, value in reversed(objects) if ">>>" in (value.__doc__ or "")}
    return [pytest.param(name, text, id=name) for text, name in reversed(names.items())]


@pytest.mark.parametrize(("name", "docstring"), examples())
def test_the_example_runs(name, docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(docstring, {"labctl": labctl}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(test, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
