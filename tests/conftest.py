import json
import os
from pathlib import Path

# The tests run side by side, where threads of the linear algebra library only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from click.testing import CliRunner
from hypothesis import settings

from labctl.cli import cli

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def labctl(tmp_path, monkeypatch):
    """Runs the command line in an empty folder. The result's `objects` are the lines of `--json`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, exit_code=0, input=None):
        result = CliRunner().invoke(cli, [str(a) for a in arguments], input=input, catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        if "--json" in arguments:
            result.objects = [json.loads(line) for line in result.stdout.splitlines()]
        return result

    return run


@pytest.fixture
def samples():
    """Other people's measurement files, which are no part of this project."""
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("../shared/samples is absent")
    return folder
