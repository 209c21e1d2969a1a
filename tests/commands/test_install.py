import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[2]
SOURCES = ("labctl", "analysis", "devices", "plans", "sim")


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_installed_from_git_it_runs_beside_a_users_own_modules(tmp_path):
    """pip builds a wheel from the clone, so this is the test of the wheel too."""
    pytest.importorskip("setuptools", minversion="77")
    clone, site, home = (tmp_path / name for name in ("clone", "site", "home"))
    for folder in SOURCES:
        shutil.copytree(PROJECT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(PROJECT / name, clone)
    git = ("git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "test")):
        run(*git, *step)
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, f"git+{clone.as_uri()}")

    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {"labctl", "bin"}
    for folder in SOURCES:
        installed = site / "labctl" / ("" if folder == "labctl" else folder)
        files = [path.relative_to(clone / folder) for path in (clone / folder).rglob("*.*")]
        assert [file for file in files if not (installed / file).is_file()] == []

    home.mkdir()
    for name in SOURCES[1:]:
        (home / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    sweep = ("sweep", "--sim", "--start", "-20", "--stop", "20", "--points", "15")
    output = run(sys.executable, "-m", "labctl", *sweep, cwd=home, env=os.environ | {"PYTHONPATH": str(site)})
    assert "15 points" in output
