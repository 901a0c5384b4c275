import os
import signal

import pytest

# Two test processes that each ran BLAS on every core would slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure():
    """Background jobs ignore SIGINT, and nohup SIGHUP. Commands would inherit that, but not a handler."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(autouse=True)
def private_runs(tmp_path_factory, monkeypatch):
    """Keep every test's runs out of the user's own directory."""
    monkeypatch.setenv("CCMTUI_RUNS", str(tmp_path_factory.mktemp("runs")))
