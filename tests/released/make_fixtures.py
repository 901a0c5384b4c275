"""Write fixtures/ with the released commit. README.md says how to run this."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

FIXTURES = Path(__file__).resolve().parent / "fixtures"
TABLES = ("points", "critical-points", "extrapolations", "zero-crossings")
NAMED_FITS = ("power", "inverse", "inverse-square", "inverse-root")

# These runs end too soon to stop from outside, so the worker asks for the stop at a chosen checkpoint.
STOPPING = """
import sys, time
from ccmengine._runs.journal import DirectoryJournal
from ccmtui._cli import main

points, save, saves = int(sys.argv.pop(1)), DirectoryJournal.save, []

def save_then_stop(journal, name, arrays):
    save(journal, name, arrays)
    if len(journal.recorded()) >= points:
        saves.append(name)
    if len(saves) == 3:
        journal._attempt.request_stop()
        time.sleep(600)

DirectoryJournal.save = save_then_stop
main()
"""

STRONG_RUNGS = """\
name = "strong rungs"
parameters = { j_leg = 0.5 }
lattice = { vectors = [[2.0]] }
site = [
    { position = [0.0], spin = "1/2", direction = [0, 0, -1] },
    { position = [0.5], spin = "1/2", direction = [0, 0, 1] },
    { position = [0.0], offset = [0, 1.2, 0], spin = "1/2", direction = [0, 0, 1] },
    { position = [0.5], offset = [0, 1.2, 0], spin = "1/2", direction = [0, 0, -1] },
]
bond = [{ shell = 1, j = "j_leg" }, { shell = 2, j = 1.0 }]
"""
SECOND_SHELL = '\n[[bond]]\nshell = 2\nj = "j2"\n\n[parameters]\nj2 = 0.0\n'

# The arguments of `run`, the rows after which it stops, and the arguments of the extending `resume`.
RUNS = {
    "finished": (
        "ferrimagnet --orders 2,4,6 --sweep delta=2:1:0.5 --measure gap,szsz:2,ss:2",
        None,
        "--orders 8 --sweep delta=2:1:0.25 --measure szsz:3",
    ),
    "folds": ("spin-one --orders 2,4,6 --sweep delta=1.5:0.5:0.125", None, "--sweep delta=1.75:0.5:0.125"),
    "stopped": (
        "spin-half --orders 4,6,8 --sweep delta=2:1:0.25 --measure gap",
        7,
        "--orders 2 --sweep delta=2.5:1:0.25 --measure szsz:1",
    ),
    "triangular": ("triangular --orders 2,3,4", 2, "--orders 5 --measure ss:1"),
    "triangular-sweep": (
        "triangular-j2.toml --orders 3,4 --sweep j2=0:0.06:0.02",
        6,
        "--orders 2 --sweep j2=0:0.08:0.02",
    ),
    "strong-bond": (
        "strong-rungs.toml --orders 2,4 --sweep j_leg=0.2:0.5:0.1",
        6,
        "--orders 6 --sweep j_leg=0.2:0.6:0.1",
    ),
}


def ccmtui(line, *, start=("-m", "ccmtui"), status=0):
    done = subprocess.run([sys.executable, *start, *line.split()], capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(f"{line}: status {done.returncode}\n{done.stderr}")
    return done.stdout


def keep(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(re.sub(r'(?m)^host = ".*"$', 'host = "host"', text), encoding="utf-8")


def keep_run(name, folder):
    shutil.copytree(name, folder / "run")
    for path in (folder / "run").glob("attempts/*/owner.json"):
        owner = json.loads(path.read_text()) | {"host": "host", "pid_space": "elsewhere"}
        path.write_text(json.dumps(owner))


def make(name, arguments, stop_after, extension):
    folder, line = FIXTURES / name, f"run {arguments} --threads 1 --max-memory 1G --out {name}"
    if stop_after is None:
        ccmtui(line)
    else:
        ccmtui(line, start=("-c", STOPPING, str(stop_after)), status=143)
    keep_run(name, folder)
    keep(folder / "opened.csv", ccmtui(f"export {name}"))
    if stop_after is not None:
        ccmtui(f"resume {name} --threads 1")
        keep(folder / "resumed.csv", ccmtui(f"export {name}"))
    keep(folder / "export.toml", ccmtui(f"export {name} --format toml --fit inverse"))
    if name == "folds":
        for table in TABLES[1::2]:
            keep(folder / f"{table}.csv", ccmtui(f"export {name} --table {table} --fit inverse"))
    if name == "finished":
        for fit in NAMED_FITS:
            keep(folder / f"{fit}.csv", ccmtui(f"export {name} --table extrapolations --fit {fit}"))
        keep(folder / "power.toml", ccmtui(f"export {name} --format toml --fit power"))
    ccmtui(f"resume {name} --threads 1 {extension}")
    keep(folder / "extended.csv", ccmtui(f"export {name}"))
    keep(folder / "extension.txt", extension + "\n")


def main():
    shutil.rmtree(FIXTURES, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["CCMTUI_RUNS"] = str(Path(scratch) / "runs")
        Path("strong-rungs.toml").write_text(STRONG_RUNGS)
        Path("triangular-j2.toml").write_text(ccmtui("presets triangular") + SECOND_SHELL)
        for name, recipe in RUNS.items():
            make(name, *recipe)


if __name__ == "__main__":
    main()
