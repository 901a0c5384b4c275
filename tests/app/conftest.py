import pytest

from ccmengine.runs.control import request_stop
from ccmengine.runs.listing import list_runs


@pytest.fixture(autouse=True)
def own_terminal(private_runs, tmp_path, monkeypatch):
    """An empty working directory and a known terminal. No worker outlives its test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLORTERM", "truecolor")
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.delenv("NO_COLOR", raising=False)
    yield
    for run in list_runs():
        request_stop(run)
