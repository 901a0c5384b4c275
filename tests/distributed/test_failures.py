"""Workers, schedulers and drivers that die, stall or do not match."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import ccmtui
from ccmengine.core.errors import InputError, ResourceError
from ccmengine.core.events import Message, NewtonStep, Phase
from ccmengine.distributed import driver
from tests.distributed.support import (
    PATIENCE,
    Farm,
    assert_same,
    closed_address,
    once,
    solved,
    wait_until,
    warnings_in,
)

PREAMBLE = "from ccmengine.distributed.server import WorkerTapes\nimport os, pathlib, time\n"


def is_mid_solve(event):
    return isinstance(event, NewtonStep) and event.step == 2


@pytest.fixture
def patch(farm):
    """Runs a statement on a worker after each call of one of WorkerTapes's methods, until the test ends."""
    patched = []

    def apply(name, method, statement):
        patched.append((name, method))
        farm.execute(
            name,
            f"{PREAMBLE}calls, usual = [], WorkerTapes.{method}\n"
            "def changed(self, *arguments, **keywords):\n"
            "    result = usual(self, *arguments, **keywords)\n"
            "    calls.append(None)\n"
            f"    {statement}\n"
            "    return result\n"
            f"changed.usual, WorkerTapes.{method} = usual, changed",
        )

    yield apply
    for name, method in patched:
        if name in farm.workers and farm.workers[name].poll() is None:
            farm.execute(name, f"{PREAMBLE}WorkerTapes.{method} = WorkerTapes.{method}.usual")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "call"), [("_advance", 2), ("run", 20)], ids=["building", "mid-pass"])
def test_the_blocks_of_a_worker_that_dies_are_rebuilt(farm, patch, job, local, method, call):
    patch("b", method, f"len(calls) == {call} and os.kill(os.getpid(), 9)")
    journal = solved(job, farm.address)
    farm.kill("b")
    assert_same(journal.points, local)
    (warning,) = warnings_in(journal)
    assert warning.startswith("Worker b was lost; rebuilding")


@pytest.mark.slow
def test_a_worker_told_to_leave_does_not_finish_its_build(farm, patch, job, local):
    patch("b", "_advance", "os.kill(os.getpid(), 15)\n    while not self.abandoned: time.sleep(0.05)")
    assert_same(solved(job, farm.address).points, local)
    farm.workers.pop("b").wait(60)


@pytest.mark.slow
def test_a_run_outlives_all_its_workers_if_another_joins(farm, job, local):
    kill = once(is_mid_solve, farm.keep_only)
    replace = once(
        lambda event: isinstance(event, Message) and "Waiting" in event.text, lambda: farm.add("a")
    )
    journal = solved(job, farm.address, lambda event: (kill(event), replace(event)))
    assert_same(journal.points, local)
    assert len(warnings_in(journal)) == 2


@pytest.mark.slow
def test_blocks_that_keep_killing_workers_end_the_run(farm, patch, job, monkeypatch):
    monkeypatch.setattr(driver, "MAX_LOSSES", 2)
    for name in "ab":
        patch(
            name, "_advance", "os.kill(os.getpid(), 9)" if name == "b" else "len(calls) > 2 and os._exit(1)"
        )
    with pytest.raises(ResourceError, match="2 workers in a row died on the same equations, most recently a"):
        solved(job, farm.address)
    farm.keep_only()


@pytest.mark.slow
def test_a_slow_build_shows_progress_and_is_not_taken_for_a_hang(farm, patch, job, local):
    patch("a", "_advance", "len(calls) == 1 and time.sleep(4)")
    events = []
    with dask.config.set({PATIENCE: "3s"}):
        journal = solved(job, farm.address, events.append)
    assert_same(journal.points, local)
    assert not warnings_in(journal)
    assert any(
        isinstance(event, Phase) and event.name == "build" and 0 < event.fraction < 1 for event in events
    )


def test_a_stalled_worker_is_dropped_when_the_scheduler_gives_up_on_it(farm, patch, job, local, tmp_path):
    stalled, address = tmp_path / "stalled", farm.addresses()["b"]
    patch("b", "run", f"len(calls) == 20 and [open({str(stalled)!r}, 'w'), os.kill(os.getpid(), 19)]")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(solved, job, farm.address)
        try:
            wait_until(stalled.exists)
            farm.client.sync(farm.client.scheduler.unregister, address=address, stimulus_id="test")
            assert_same(running.result(180).points, local)
        finally:
            farm.kill("b")


@pytest.mark.parametrize(
    ("raised", "kind", "message"),
    [
        ("MemoryError", ResourceError, "worker b ran out of memory"),
        ("ResourceError('no space')", ResourceError, "worker b: no space"),
        ("KeyError(3)", RuntimeError, "worker b failed with KeyError"),
    ],
)
def test_a_workers_failure_names_it(farm, patch, job, raised, kind, message):
    patch("b", "_advance", f"from ccmengine.core.errors import ResourceError; raise {raised}")
    with pytest.raises(kind, match=message):
        solved(job, farm.address)
    wait_until(lambda: farm.tapes() == [0, 0])


@pytest.mark.parametrize("name", ["ccmengine.__version__", "ccmengine.distributed.messages.SOURCES"])
def test_workers_on_another_engine_are_refused_by_name(farm, job, local, name):
    imports = "import ccmengine.distributed.messages\n"
    farm.execute("b", f"{imports}{name} += '+old'")
    try:
        journal = solved(job, farm.address)
        assert_same(journal.points, local)
        (warning,) = warnings_in(journal)
        assert warning.startswith("Worker b is refused: it runs ccmtui")
        assert warning.count("+old") == 1
        farm.execute("a", f"{imports}{name} += '+old'")
        with pytest.raises(ResourceError, match=r"worker [ab] is refused: it runs ccmtui .* 1 more refused"):
            solved(job, farm.address)
    finally:
        for worker in "ab":
            farm.execute(worker, f"{imports}{name} = {name}.removesuffix('+old')")


def test_a_worker_without_the_engine_is_refused(farm, job, local):
    modules = "import sys, ccmengine.distributed as package\nname = 'ccmengine.distributed.messages'\n"
    farm.execute("b", modules + "__import__(name); sys.modules[name] = None")
    try:
        journal = solved(job, farm.address)
    finally:
        farm.execute("b", modules + "sys.modules[name] = package.messages")
    assert_same(journal.points, local)
    assert warnings_in(journal)[0].startswith(f"Worker {farm.addresses()['b']} is refused: it cannot load")


def test_a_killed_driver_leaves_nothing_on_the_workers(farm, patch, tmp_path):
    """Worker a has built its blocks by then, and b never would."""
    patch("b", "_advance", "while len(calls) == 2 and not self.abandoned: time.sleep(0.05)")
    command = ["run", "square", "--orders", "8", "--scheduler", farm.address, "--out", tmp_path / "run"]
    process = subprocess.Popen([sys.executable, "-m", "ccmtui", *command])
    try:
        wait_until(lambda: farm.tapes() == [1, 1] or process.poll() is not None)
        assert process.poll() is None
    finally:
        process.kill()
        process.wait()
    wait_until(lambda: farm.tapes() == [0, 0])


@pytest.mark.slow
def test_no_workers_and_a_lost_scheduler_are_resource_errors(job, tmp_path):
    farm = Farm(tmp_path)
    try:
        with dask.config.set({PATIENCE: "2s"}), pytest.raises(ResourceError, match="no workers for 2 s"):
            solved(job, farm.address)
        farm.add("a")
        farm.client.close()

        def lose_scheduler():
            farm.scheduler.kill()
            farm.workers["a"].wait(120)

        with dask.config.set({PATIENCE: "3s"}), pytest.raises(ResourceError, match=r"scheduler .* was lost"):
            solved(job, farm.address, once(is_mid_solve, lose_scheduler))
    finally:
        farm.close()


@pytest.mark.slow
def test_an_unreachable_scheduler_leaves_a_run_that_resumes_locally(local, tmp_path):
    address, run = closed_address(), tmp_path / "run"
    environment = {**os.environ, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}

    def command(*arguments):
        words = [sys.executable, "-m", "ccmtui", *arguments]
        return subprocess.run(words, capture_output=True, text=True, env=environment, check=False)

    failed = command("run", "square", "--orders", "6", "--scheduler", address, "--out", run)
    assert failed.returncode == 4
    assert f"cannot join the Dask scheduler at {address}: " in failed.stderr
    assert "Traceback" not in failed.stderr
    assert command("resume", run).returncode == 0
    assert_same(ccmtui.open_run(run).points, local)


@pytest.mark.parametrize("address", ["tcp://127.0.0.1", "127.0.0.1:port", "mail://127.0.0.1:1"])
def test_a_malformed_address_is_an_input_error(job, address):
    with pytest.raises(InputError, match="such as tcp://HOST:8786") as caught:
        solved(job, address)
    assert caught.value.key == "scheduler"
