"""Runs mypy and import-linter on the package.

Neither follows the folder mapping of pyproject.toml, so they read a copy that is laid out as it is installed.
"""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = ROOT / "pyproject.toml"


def main() -> int:
    folders = tomllib.loads(CONFIG.read_text("utf-8"))["tool"]["setuptools"]["package-dir"]
    cache = ROOT / ".mypy_cache" / "package"
    lint_imports = Path(sysconfig.get_path("scripts"), "lint-imports")
    if not shutil.which(lint_imports.name, path=lint_imports.parent):
        sys.exit("import-linter is not in this environment. Install it as CONTRIBUTING.md says.")
    commands = (
        [sys.executable, "-m", "mypy", "--config-file", CONFIG, "--cache-dir", cache, "-p", "labctl"],
        [lint_imports, "--no-cache", "--no-logo", CONFIG],
    )
    with tempfile.TemporaryDirectory() as copy:
        for package, folder in sorted(folders.items()):
            target = Path(copy, *package.split("."))
            shutil.copytree(ROOT / folder, target, ignore=shutil.ignore_patterns("__pycache__"))
        codes = [subprocess.call(command, cwd=copy) for command in commands]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())
