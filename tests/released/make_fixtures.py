"""Write the fixtures of the released version that is on the path. README.md says how to run this."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

FIXTURES = Path(__file__).resolve().parent / "fixtures"
CRYSTAL = FIXTURES.parents[2] / "examples" / "MnF2.cif"
NAMED_FITS = ("power", "inverse", "inverse-square", "inverse-root")

# These runs end too soon to stop from outside, so the worker asks for the stop at a chosen checkpoint.
STOPPING = """
import importlib, sys, time
from ccmtui._cli import main

DirectoryJournal = importlib.import_module(sys.argv.pop(1)).DirectoryJournal
points, wanted = int(sys.argv.pop(1)), int(sys.argv.pop(1))
save, saves = DirectoryJournal.save, []

def save_then_stop(journal, name, arrays):
    save(journal, name, arrays)
    if len(journal.recorded()) >= points:
        saves.append(name)
    if len(saves) == wanted:
        journal._attempt.request_stop()
        time.sleep(600)

DirectoryJournal.save = save_then_stop
main()
"""
JOURNALS = {
    "0.1.0": "ccmengine._runs.journal",
    "0.2.0": "ccmengine.runs.journal",
    "0.3.0": "ccmengine.runs.store.journal",
}
SAVES_BEFORE_STOP = {"stopped-spectrum": 22}  # and 3 for the other runs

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
SOFT_MODE = """\
name = "polarised chain"
parameters = { h = 1.5 }
lattice = { vectors = [[1.0]] }
site = [{ position = [0], spin = "1/2", direction = [0, 0, 1], field = [0, 0, "h"] }]
bond = [{ shell = 1, j = -1 }, { shell = 2, j = 1 }]
"""

# The arguments of `run`, the rows after which it stops, and the arguments of the extending `resume`.
FIRST_RUNS = {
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
SECOND_RUNS = {
    "scan": (
        "j1j2j3-honeycomb --orders 2,4,6 --sweep j2=0:0.6:0.1 --scan j3=0:0.1:0.1",
        None,
        "--scan j3=0:0.2:0.1",
    ),
    "spectrum": (
        "ferrimagnet --orders 2,4,6 --set delta=1.5 --measure gap,spectrum --path-points 2",
        None,
        "--orders 8",
    ),
    "responses": (
        "square --orders 2,4,6 --measure moment,stiffness,susceptibility,derivatives:delta,ss:1",
        None,
        "--measure gap",
    ),
    "spiral": ("j1j2-chain-spiral --orders 2,3,4 --path 0;pi/2 --path-points 1", None, "--orders 5"),
    "near-fold": ("spin-one --orders 2,4,6 --sweep delta=0.6:0.594:0.003", None, "--measure szsz:1"),
    "gap-note": ("soft-mode.toml --orders 2,4,6 --measure gap", None, "--orders 8"),
    "stopped-optimised": (
        "square-field --orders 2,4 --sweep h=1:3:0.5",
        7,
        "--sweep h=1:3.5:0.5 --measure derivatives:h",
    ),
    "stopped-scan": (
        "j1j2j3-honeycomb --orders 2,4 --sweep j2=0:0.2:0.1 --scan j3=0:0.1:0.1",
        10,
        "--orders 6",
    ),
    "stopped-spectrum": ("square --orders 4,6 --path G;X;M --path-points 2", 1, "--orders 2"),
}
THIRD_RUNS = {
    "phases": ("shastry-sutherland --orders 2,4,6 --sweep j2=0:2:0.25", None, "--measure ss:1"),
    "stopped-phases": ("j1j2-square --orders 2,4 --sweep j2=0:1:0.2", 6, "--orders 6"),
    "units": ("ladder-rungs --orders 2,3,4 --sweep j_leg=0.2:0.6:0.2", None, "--orders 5"),
    "stopped-units": ("bilayer-dimers --orders 2,3,4 --measure gap", 2, "--measure ss:1"),
    "terms": ("square-ring --orders 2,4,6 --sweep jc=0:0.4:0.2", None, "--sweep jc=0:0.6:0.2"),
    "material": (
        "MnF2.toml --set j1=-0.056 --set j2=0.304 --orders 2,3 --path 1,0,1/2;1,0,0 --path-points 2",
        None,
        "--orders 4",
    ),
    "powder": ("spin-one --orders 2,4 --set delta=2 --powder 3 --path-points 3", None, "--orders 6"),
}
RUNS = {"0.1.0": FIRST_RUNS, "0.2.0": SECOND_RUNS, "0.3.0": THIRD_RUNS}
# The further CSV tables that are kept of a run.
TABLES = {
    "folds": ("critical-points", "zero-crossings"),
    "scan": ("critical-points", "zero-crossings"),
    "spectrum": ("spectrum", "spectrum-extrapolations"),
    "spiral": ("spectrum",),
    "near-fold": ("extrapolations",),
    "gap-note": ("extrapolations",),
    "responses": ("extrapolations",),
    "stopped-spectrum": ("spectrum",),
    "phases": ("phases", "phase-boundaries"),
    "stopped-phases": ("phases", "phase-boundaries"),
    "units": ("extrapolations",),
    "terms": ("extrapolations",),
    "material": ("spectrum",),
    "powder": ("spectrum",),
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


def make(name, version, arguments, stop_after, extension):
    command = "phases" if name.endswith("phases") else "run"
    folder, line = FIXTURES / name, f"{command} {arguments} --threads 1 --max-memory 1G --out {name}"
    if stop_after is None:
        ccmtui(line)
    else:
        stop = JOURNALS[version], str(stop_after), str(SAVES_BEFORE_STOP.get(name, 3))
        ccmtui(line, start=("-c", STOPPING, *stop), status=143)
    keep_run(name, folder)
    keep(folder / "opened.csv", ccmtui(f"export {name}"))
    if stop_after is not None:
        ccmtui(f"resume {name} --threads 1")
        keep(folder / "resumed.csv", ccmtui(f"export {name}"))
    keep(folder / "export.toml", ccmtui(f"export {name} --format toml --fit inverse"))
    for table in TABLES.get(name, ()):
        keep(folder / f"{table}.csv", ccmtui(f"export {name} --table {table} --fit inverse"))
    if name == "finished":
        for fit in NAMED_FITS:
            keep(folder / f"{fit}.csv", ccmtui(f"export {name} --table extrapolations --fit {fit}"))
        keep(folder / "power.toml", ccmtui(f"export {name} --format toml --fit power"))
    ccmtui(f"resume {name} --threads 1 {extension}")
    keep(folder / "extended.csv", ccmtui(f"export {name}"))
    keep(folder / "extension.txt", extension + "\n")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["CCMTUI_RUNS"] = str(Path(scratch) / "runs")
        Path("strong-rungs.toml").write_text(STRONG_RUNGS)
        Path("triangular-j2.toml").write_text(ccmtui("presets triangular") + SECOND_SHELL)
        Path("soft-mode.toml").write_text(SOFT_MODE)
        version = ccmtui("--version").split()[1]
        if version == "0.3.0":
            shutil.copy(CRYSTAL, ".")
            imported = ccmtui("import MnF2.cif --ion Mn=5/2 --bonds 2")
            Path("MnF2.toml").write_text(re.sub(r"(?m)^spin = .*", r"\g<0>\nd = -0.023", imported, count=1))
        for name, recipe in RUNS[version].items():
            if not (FIXTURES / name).exists():
                make(name, version, *recipe)


if __name__ == "__main__":
    main()
