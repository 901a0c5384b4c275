"""How the app feels in a real pseudo-terminal: launch, keys during a solve, and idling.

python benchmarks/app.py [--size 200x60]. Needs Linux, for /proc.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.app.pseudo_terminal import Terminal

DOWN, UP, RIGHT, LEFT = b"\x1b[B", b"\x1b[A", b"\x1b[C", b"\x1b[D"
LONG_RUN = ("spin-half", "--orders", "2..20", "--sweep", "delta=3:1:0.01")
IDLE_PLACES = (
    ("results", b"", b"SUB10-10"),
    ("runs", b"6", b"Points"),
    ("a text box", b"2" + DOWN, b"In all"),
)
# What is timed, its key, and text that only the answer to that key draws. The round ends where it began.
ROUND = (
    ("switch screen", b"1", b"Hamiltonian"),
    ("move in a list", DOWN, b"Spin-1 XXZ"),
    ("move in a list", UP, b"Spin-1/2 XXZ"),
    ("switch screen", b"2", b"Scheme"),
    ("change a field", RIGHT, b"--scheme sub"),
    ("change a field", LEFT, b"--scheme lsub"),
    ("switch screen", b"4", b"against delta"),
    ("move the plot's cursor", RIGHT, b" delta = "),
    ("open help", b"?", b"energy per site"),
    (None, b"?", b"against delta"),
    ("switch screen", b"5", b"flips"),
    ("switch screen", b"6", b"Points"),
    ("switch screen", b"3", b"Convergence"),
)


def ccmtui(*arguments: str) -> str:
    command = [sys.executable, "-m", "ccmtui", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def drain(terminal: Terminal, seconds: float) -> int:
    """Read for so long, and return the number of bytes."""
    before, deadline = len(terminal.output), time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        terminal.read(left)
    return len(terminal.output) - before


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def report_load(name: str, terminal: Terminal, seconds: float) -> None:
    drain(terminal, 3)
    before = cpu_seconds(terminal.process.pid)
    sent = drain(terminal, seconds)
    share = (cpu_seconds(terminal.process.pid) - before) / seconds
    print(f"{name:<40}{share:6.1%} of a core, {sent / seconds:,.0f} bytes/s")


def report_times(name: str, seconds: list[float]) -> None:
    print(f"{name:<40}median {1e3 * statistics.median(seconds):4.0f} ms, worst {1e3 * max(seconds):4.0f} ms")


def first_screen(size: tuple[int, ...]) -> float:
    began = time.perf_counter()
    with Terminal(size=size) as terminal:
        terminal.read_until(b"H = sum")
        return time.perf_counter() - began


def key_times(terminal: Terminal, rounds: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    for name, key, answer in ROUND * rounds:
        began = time.perf_counter()
        terminal.send(key)
        terminal.read_until(answer)
        if name:
            times.setdefault(name, []).append(time.perf_counter() - began)
        drain(terminal, 0.4)
    return times


def measure(size: tuple[int, ...], rounds: int, idle: float) -> None:
    finished = ccmtui("run", "ferrimagnet", "--sweep", "delta=3:1:0.05", "--detach")
    ccmtui("wait", finished)
    report_times("First screen", [first_screen(size) for _ in range(rounds)])
    with Terminal("attach", finished, size=size) as terminal:
        for name, keys, ready in IDLE_PLACES:
            terminal.send(keys)
            terminal.read_until(ready)
            report_load(f"Idle on {name}", terminal, idle)
    live = ccmtui("run", *LONG_RUN, "--detach")
    try:
        with Terminal("attach", live, size=size) as terminal:
            terminal.read_until(b"LSUB20 \xc2\xb7")
            report_load("Watching a solve", terminal, idle)
            for name, seconds in key_times(terminal, rounds).items():
                report_times(f"During a solve, {name}", seconds)
        assert '"running"' in ccmtui("status", live, "--json"), "the solve ended before the keys did"
    finally:
        ccmtui("stop", live)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="80x24")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--idle", type=float, default=10, help="seconds for each measurement of load")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as runs:
        os.environ.update(CCMTUI_RUNS=runs, TERM="xterm-256color", LC_ALL="C.UTF-8")
        print(f"Terminal of {options.size}")
        measure(tuple(map(int, options.size.split("x"))), options.rounds, options.idle)


if __name__ == "__main__":
    main()
