import pytest

from ccmengine.runs.store.run_list import list_runs
from ccmengine.runs.workers.control import request_stop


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
