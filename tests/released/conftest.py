import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ccmtui


@pytest.fixture(autouse=True)
def private_place(tmp_path, monkeypatch):
    monkeypatch.setenv("CCMTUI_RUNS", str(tmp_path / "runs"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def released():
    """The files that the release wrote."""
    return Path(__file__).resolve().parent / "fixtures"


@pytest.fixture
def copy_run(released, tmp_path):
    return lambda name: Path(shutil.copytree(released / name / "run", tmp_path / name))


@pytest.fixture
def command():
    """Runs a command line, checks its exit status and returns its standard output."""
    # The child has to load the same ccmtui as this process, from another working directory.
    paths = [str(Path(ccmtui.__file__).resolve().parents[1]), os.environ.get("PYTHONPATH", "")]

    def run(*arguments, status=0):
        done = subprocess.run(
            [sys.executable, "-m", "ccmtui", *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "PYTHONUTF8": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    return run
