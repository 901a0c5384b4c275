"""Real worker processes, killed, signalled, hung up on and starved of disk."""

import json
import os
import pty
import random
import re
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

import psutil
import pytest

import ccmtui
from ccmengine.core.events import NewtonStep, Phase
from ccmengine.runs.attempts import Process, latest_attempt
from ccmengine.runs.directory import create_run, find_run
from ccmengine.runs.workers.control import detach_worker, reopen_run, stop_run, wait_for
from tests.runs.support import (
    CCMTUI,
    LONG_JOB,
    LONG_POINTS,
    LONG_SCAN,
    LONG_SLICE,
    PATIENCE,
    RESOURCES,
    assert_same_results,
    command,
    job,
    move_to_another_node,
    rows_written,
    slices_begun,
    wait_until,
)

# SUB6-6 ends at a fold, so there are converged rows, terminated rows and a critical point.
FOLDING = {"orders": "2,4,6", "sweep": "delta=2.5:0.5:0.02", "measure": "szsz:1"}
FOLDING_JOB = ("spin-one", *(f"--{name}={value}" for name, value in FOLDING.items()))


@pytest.fixture(scope="module")
def unbroken():
    result = ccmtui.solve("spin-one", **FOLDING)
    assert (len(result.points), len(result.critical_points)) == (303, 1)
    return result


def wait_for_rows(path, rows, process):
    wait_until(
        lambda: (path.exists() and rows_written(path) >= rows) or process.poll() is not None, poll=0.001
    )


def wait_for_phase(path, order):
    def reached():
        events = [logged.event for logged in find_run(path).events()[0]]
        return any(isinstance(e, Phase) and e.order == order and e.name != "compile" for e in events)

    wait_until(lambda: (path / "run.json").exists() and reached())
    return find_run(path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 11))
def test_sigkill_at_random_moments_changes_no_row(spawn, tmp_path, unbroken, seed):
    chance, out = random.Random(seed), tmp_path / "run"
    states = []
    for rows in (0, *(chance.randrange(first, first + 100) for first in (1, 201))):
        worker = spawn("resume", out) if out.exists() else spawn("run", *FOLDING_JOB, "--out", out)
        wait_for_rows(out, rows, worker)
        time.sleep(chance.uniform(0, 0.01 if rows else 0.5))
        worker.kill()
        worker.wait()
        states.append(find_run(out).status().state)
    assert "lost" in states and set(states) <= {"lost", "finished"}
    assert command("resume", out).returncode == 0
    assert_same_results(find_run(out).results(), unbroken)
    assert rows_written(out) == 303 + 1


@pytest.mark.slow
def test_a_kill_costs_at_most_one_newton_step(spawn, tmp_path):
    out = tmp_path / "run"

    def steps(offset=0):
        return [e.event for e in find_run(out).events(offset)[0] if isinstance(e.event, NewtonStep)]

    def is_tracked():
        return any(e.event == tracking for e in find_run(out).events()[0])

    # The lower order has lost its M there, so the order itself is tracked by Newton's method.
    tracking = Phase("newton", 10, None, "tracking from the Ising limit")
    worker = spawn("run", "j1j2-square", "--set", "j2=0.7", "--orders", 10, "--threads", 1, "--out", out)
    wait_until(lambda: out.exists() and is_tracked())
    start = find_run(out).events()[1]
    wait_until(lambda: any(step.step >= 2 for step in steps(start)))
    worker.kill()
    worker.wait()
    before, offset = steps(), find_run(out).events()[1]
    spawn("resume", out)
    resumed = wait_until(lambda: steps(offset))[0]
    assert resumed.order == 10
    assert resumed.where != before[-1].where or resumed.residual <= before[-2].residual * 1.001


@pytest.mark.parametrize("number", [pytest.param(signal.SIGTERM, marks=pytest.mark.slow), signal.SIGINT])
def test_a_signal_stops_a_long_calculation_and_keeps_its_rows(spawn, tmp_path, number):
    worker = spawn("run", *LONG_JOB, "--out", tmp_path / "run")
    run = wait_for_phase(tmp_path / "run", 18)
    worker.send_signal(number)
    _, errors = worker.communicate(timeout=PATIENCE)
    assert worker.returncode == run.status().exit_status == 128 + number
    assert run.status().state == "stopped"
    assert errors.splitlines()[-1].endswith(f"continue with: ccmtui resume {run.id}")
    assert sum(point.order == 2 for point in run.points()) == LONG_POINTS
    assert not (run.path / "scratch").exists()


def test_a_signal_before_a_detached_worker_is_ready_still_stops_it_in_order(spawn):
    run, attempt = create_run(job(orders="18"), RESOURCES)
    detach_worker(attempt)
    os.kill(run.status().pid, signal.SIGTERM)
    assert wait_for(run, timeout=PATIENCE).state == "stopped"


@pytest.mark.slow
def test_a_detached_scan_gives_way_with_its_helpers_and_a_kill_ends_them_and_loses_no_row(spawn, tmp_path):
    own = os.nice(0)
    assert command("run", *LONG_SCAN, "--threads", 2, "--detach", "--out", tmp_path).returncode == 0
    wait_until(
        lambda: len(slices_begun(tmp_path)) == 2 and len(list(tmp_path.glob("checkpoints/order-6*"))) == 2
    )
    worker = psutil.Process(find_run(tmp_path).status().pid)
    helpers = worker.children()
    standings = [(os.getpgid(each.pid), os.getsid(each.pid), each.nice()) for each in (worker, *helpers)]
    worker.kill()
    assert standings == [(worker.pid, worker.pid, min(own + 5, 19))] * 3
    assert max(slices_begun(tmp_path).values()) < LONG_SLICE
    wait_until(lambda: not any(Process.local(each.pid).is_alive() for each in helpers))


def on_a_terminal(spawn, script):
    """Run a shell script as a login does, with a pseudo-terminal of its own. Closing the result hangs up."""
    master, slave = pty.openpty()
    login = "import os, sys; os.login_tty(0); os.execvp('sh', ['sh', '-c', *sys.argv[1:]])"
    shell = spawn(script, "sh", *CCMTUI, program=(sys.executable, "-c", login), stdin=slave)
    os.close(slave)
    return shell, os.fdopen(master, "rb", buffering=0)


@pytest.mark.slow
def test_a_detached_run_outlives_a_hang_up(spawn, tmp_path):
    out = tmp_path / "run"
    shell, terminal = on_a_terminal(spawn, f'"$@" run {" ".join(LONG_JOB)} --out {out} --detach; read line')
    with terminal:
        assert str(out).encode() in terminal.readline()
    assert shell.wait(PATIENCE) != 0
    run = wait_for_phase(out, 18)
    report = json.loads(command("status", out, "--json").stdout)
    assert (report["state"], report["pid"]) == ("running", run.status().pid)
    assert report["memory"] > 10 << 20
    assert command("stop", out).returncode == 0
    assert (run.status().state, command("wait", out).returncode) == ("stopped", 143)


def test_a_hang_up_stops_a_foreground_run_that_showed_a_live_line(spawn, tmp_path):
    shell, terminal = on_a_terminal(spawn, f'TERM=xterm exec "$@" run {" ".join(LONG_JOB)} --out {tmp_path}')
    with terminal:
        screen = b""
        while not re.search(rb"\r\[[\d:]+\] LSUB18 \(2/2\) [^\n]*\x1b\[K", screen):
            screen += terminal.read(4096)
    assert shell.wait(PATIENCE) == 128 + signal.SIGHUP
    assert find_run(tmp_path).status().state == "stopped"


@pytest.mark.slow
def test_a_terminal_that_takes_no_output_does_not_hold_up_a_stop(spawn, tmp_path):
    master, slave = pty.openpty()
    with os.fdopen(master, "rb"), os.fdopen(slave, "wb"):
        spawn("run", *LONG_JOB, "--out", tmp_path, stderr=slave, env={**os.environ, "TERM": "xterm"})
        run = wait_for_phase(tmp_path, 2)
        termios.tcflow(slave, termios.TCOOFF)
        wait_for_phase(tmp_path, 18)
        assert stop_run(run, PATIENCE).state == "stopped"


@pytest.mark.slow
def test_a_worker_on_another_node_stops_on_request_and_gives_way_if_replaced(spawn, tmp_path):
    worker = spawn("run", *LONG_JOB, "--out", tmp_path)
    run = wait_for_phase(tmp_path, 18)
    worker.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, worker.pid, os.WSTOPPED)
    move_to_another_node(latest_attempt(run.path), silent_for=3600)
    assert run.status().state == "lost"
    detach_worker(reopen_run(run, RESOURCES))
    worker.send_signal(signal.SIGCONT)
    assert "another worker took this run over" in worker.communicate(timeout=PATIENCE)[1]

    wait_until(lambda: run.status().memory)
    move_to_another_node(latest_attempt(run.path))
    assert (run.status().state, run.status().attempt) == ("running", 2)
    assert stop_run(run, PATIENCE).state == "stopped"


def test_a_crash_in_native_code_is_lost_with_its_cause(spawn, tmp_path):
    no_core_file = lambda: resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # noqa: E731
    worker = spawn("run", *LONG_JOB, "--out", tmp_path, preexec_fn=no_core_file)
    run = wait_for_phase(tmp_path, 2)
    worker.send_signal(signal.SIGSEGV)
    worker.wait(PATIENCE)
    assert (run.status().state, run.status().cause) == ("lost", "the worker crashed: Segmentation fault")


def assert_fails_cleanly_then_resumes(ending, out, reason, unbroken):
    assert ending.returncode == 4
    assert "Traceback" not in ending.stderr
    assert re.search(f"cannot write .*: {reason}.*ccmtui resume", ending.stderr.splitlines()[-1])
    run = find_run(out)
    kept = run.points()
    assert (run.status().state, run.damage()) == ("failed", [])
    assert 0 < len(kept) < len(unbroken.points)
    assert command("resume", out).returncode == 0
    assert set(map(repr, kept)) <= set(map(repr, run.points()))
    assert_same_results(run.results(), unbroken)


@pytest.mark.slow
def test_a_file_size_limit_fails_the_run_and_keeps_its_rows(tmp_path, unbroken):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    ending = command("run", *FOLDING_JOB, "--out", tmp_path, preexec_fn=limit_files)
    assert_fails_cleanly_then_resumes(ending, tmp_path, "File too large", unbroken)


@pytest.mark.slow
def test_a_full_disk_fails_the_run_and_keeps_its_rows(tmp_path, unbroken):
    """The disk is a small tmpfs that only the test's own child processes can see."""
    disk, copy = tmp_path / "disk", tmp_path / "copy"
    disk.mkdir()
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=96k tmpfs {disk}"
    if not shutil.which("unshare") or subprocess.run([*mounted, mount], capture_output=True).returncode:
        pytest.skip("this system does not let a user mount a tmpfs")
    script = f'{mount}; "$@" --out {disk}/run; status=$?; cp -r {disk}/run {copy}; exit $status'
    arguments = [*mounted, script, "sh", *CCMTUI, "run", *FOLDING_JOB]
    ending = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE)
    assert_fails_cleanly_then_resumes(ending, copy, "No space left on device", unbroken)


@pytest.mark.slow
def test_damage_to_every_kind_of_file_is_reported_and_repaired(tmp_path, unbroken):
    ccmtui.solve("spin-one", **FOLDING, out=tmp_path)
    lines = (tmp_path / "results.jsonl").read_text().splitlines(keepends=True)
    fold = next(number for number, line in enumerate(lines) if "critical_point" in line)
    for number in (40, fold):
        lines[number] = lines[number].replace("1", "7").replace("6", "5")
    (tmp_path / "results.jsonl").write_text("".join(lines))
    with (tmp_path / "events.jsonl").open("a") as events:
        events.write('{"kind":"Pha')
    for checkpoint in (tmp_path / "checkpoints").glob("*.npz"):
        checkpoint.write_bytes(checkpoint.read_bytes()[:100])

    ending = command("resume", tmp_path)
    assert ending.returncode == 0
    for complaint in ("lines of results.jsonl are damaged", "The checkpoint"):
        assert complaint in ending.stderr
    assert_same_results(find_run(tmp_path).results(), unbroken)


@pytest.mark.slow
def test_the_documented_slurm_script_requeues_itself_and_resumes(spawn, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "runs.md").read_text()
    script = re.search(r"```bash\n(.*?)```", page, re.DOTALL)[1]
    stand_ins = f"""
        ccmtui() {{ {shlex.join(CCMTUI)} "$@"; }}
        scontrol() {{ echo "$@" > scontrol.log; }}
    """
    environment = {**os.environ, "SLURM_JOB_ID": "42", "SLURM_CPUS_PER_TASK": "1"}

    def submit(arguments):
        text = stand_ins + script.replace("square --orders 2..10", " ".join(arguments))
        return spawn(text, program=("bash", "-c"), cwd=tmp_path, env=environment)

    first = submit(LONG_JOB[:-2])
    run = wait_for_phase(tmp_path / "ccm-42", 18)
    first.send_signal(signal.SIGUSR1)
    first.wait(PATIENCE)
    assert (tmp_path / "scontrol.log").read_text() == "requeue 42\n"
    assert (run.status().state, run.status().threads) == ("stopped", 1)

    second = submit(LONG_JOB[:-2])
    wait_until(lambda: run.status().attempt == 2)
    os.kill(run.status().pid, signal.SIGTERM)
    assert second.wait(PATIENCE) == 143
    assert sum(point.order == 2 for point in run.points()) == LONG_POINTS
