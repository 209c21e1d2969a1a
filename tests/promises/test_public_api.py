"""api.txt pins what programs may rely on. A release may add to it, and must not take from it.

To write it afresh: PYTHONPATH=tests/support python tests/promises/test_public_api.py
"""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import all_commands

import labctl
from labctl import devices, plans
from labctl.analysis.readers import read_pattern
from labctl.runs import Run

PINNED = Path(__file__).with_name("api.txt")
MANUAL = Path(__file__).parents[2] / "docs" / "python.md"


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def api():
    for module in (labctl, plans, devices):
        for name in module.__all__:
            value = getattr(module, name)
            plain = inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception))
            yield f"{module.__name__}.{name}{'' if plain else signature(value)}"
    for module in (devices.replies, devices.scpi):
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__:
                yield f"{module.__name__}.{name}{signature(function)}"
    yield f"labctl.fit takes as **reading: {signature(read_pattern)}"
    for path, command in all_commands():
        words = [
            word for parameter in command.params for word in (*parameter.opts, *parameter.secondary_opts)
        ]
        yield " ".join(["labctl", *path, *(word if word[0] == "-" else word.upper() for word in words)])


def test_the_public_api_is_as_pinned():
    assert list(api()) == PINNED.read_text().splitlines()


def test_the_manual_names_all_of_it():
    text = MANUAL.read_text("utf-8")
    assert [name for name in labctl.__all__ if f"`{name}`" not in text] == []


def test_a_run_has_what_the_manual_promises():
    promised = re.findall(
        r"`(\w+)(?:\(\))?`", MANUAL.read_text("utf-8").split("- A run has")[1].split("\n- ")[0]
    )
    run = Run(Path(__file__).with_name("format-1"))
    assert len(promised) > 15
    assert [name for name in promised if not hasattr(run, name)] == []


@pytest.mark.parametrize("arguments", [["--help"], ["predict"], ["fit", str(PINNED.with_name("format-1"))]])
def test_commands_without_a_bench_import_neither_ophyd_nor_bluesky(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "labctl", *arguments]
    imports = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "click" in imports
    assert not re.search(r"\| +(ophyd|bluesky)\b", imports)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in api()))
