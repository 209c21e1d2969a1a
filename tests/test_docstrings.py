"""The public API has numpy-style docstrings whose examples run. An example may assume `import labctl`."""

import doctest
import functools
import inspect
import re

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


def sections(docstring):
    """The text under each underlined heading."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


FUNCTIONS = {name: value for name, value in exported() if inspect.isroutine(value)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_gives_the_parameters_the_result_and_an_example(name):
    signature, found = inspect.signature(FUNCTIONS[name]), sections(inspect.getdoc(FUNCTIONS[name]) or "")
    entries = "\n".join(found.get(heading, "") for heading in ("Parameters", "Other Parameters"))
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^[^\s:][^:\n]*", entries, re.MULTILINE))))
    parameters = signature.parameters.values()
    takes_more = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    assert set(signature.parameters) - described == set()
    assert takes_more or described - set(signature.parameters) == set()
    assert signature.return_annotation in (None, "None") or found.keys() & {"Returns", "Yields"}
    assert ">>>" in found.get("Examples", "")
