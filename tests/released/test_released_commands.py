"""The released commands: flags, exit statuses and JSON keys. Each may gain more."""

import json
import re
import tomllib
from datetime import datetime

import pytest

RESOURCES = "--threads= --max-memory= --scheduler= --scratch="
EXTENSION = "--orders= --sweep= --measure= --scan= --path= --path-points="
JOB = f"--scheme= --flips= {EXTENSION} --set= --spin= --symmetry --no-symmetry"
FIT = "--fit= --fit-orders="
VIEW = f"-o= --output= {FIT} --at= --slice= --compare="

# A flag that takes a value ends in "=".
FLAGS = {
    "": "--ascii --version",
    "run": f"{JOB} --out= --detach {FIT} {RESOURCES}",
    "estimate": f"{JOB} {RESOURCES} --json",
    "resume": f"{EXTENSION} --detach {FIT} {RESOURCES}",
    "list": "--json",
    "status": "--json",
    "attach": "--ascii",
    "wait": "",
    "stop": "",
    "export": f"--format= --table= {VIEW}",
    "plot": f"--quantity= --list --ascii {VIEW}",
    "presets": "",
    "info": "--json",
    "verify": "",
}
STATUS = {
    "state": "stopped",
    "exit_status": 143,
    "model": "spin-half",
    "orders": [4, 6, 8],
    "schemes": ["LSUB4", "LSUB6", "LSUB8"],
    "points_done": 7,
    "points_total": 15,
    "attempt": 1,
    "host": "host",
    "threads": 1,
    "max_memory": 2**30,
    "scheduler": None,
}
OTHER_STATUS_KEYS = ("id", "path", "cause", "pid", "memory", "created", "started", "ended", "scratch")
FERRIMAGNET = {
    "format": 1,
    "name": "ferrimagnet",
    "parameters": {"delta": 1.0},
    "lattice": {"vectors": [[2.0]]},
    "site": [
        {"position": [0.0], "spin": "1/2", "direction": [0, 0, -1]},
        {"position": [0.5], "spin": 1, "direction": [0, 0, 1]},
    ],
    "bond": [{"shell": 1, "j": 1.0, "delta": "delta"}],
}


def flags_in(help_text):
    flags = set()
    for names, value in re.findall(r"(?m)^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)( \S)?", help_text):
        flags |= {name + ("=" if value else "") for name in re.split(", | / ", names)}
    return flags


@pytest.mark.parametrize("name", FLAGS)
def test_command_has_its_flags(name, command):
    assert {"-h", "--help", *FLAGS[name].split()} <= flags_in(command(*name.split(), "--help"))


def test_version(command):
    assert re.fullmatch(r"ccmtui \d+\.\d+\S*\n", command("--version"))


@pytest.mark.parametrize(
    "line",
    [
        "no-such-command",
        "run spin-half --no-such-flag",
        "run no-such-model",
        "run spin-half --set unknown=1",
        "run spin-half --orders 200 --max-memory 1G",
        "resume absent",
        "status absent",
    ],
)
def test_bad_input_exits_with_2_and_starts_nothing(line, command, tmp_path):
    assert command(*line.split(), status=2) == ""
    assert list(tmp_path.rglob("run.json")) == []


def test_no_solution_exits_with_3(command):
    command("run", "spin-one", "--orders", "6", "--set", "delta=0.5", "--out", "beyond", status=3)
    assert "terminated" in command("export", "beyond")


def test_wait_exits_as_the_run_did(command, copy_run):
    assert "SUB6-6" in command("wait", copy_run("folds"))
    assert command("wait", copy_run("stopped"), status=143) == ""


def test_detached_run_prints_its_path_and_is_listed(command, tmp_path):
    path = command("run", "spin-half", "--orders", "2", "--out", "chain", "--detach").strip()
    assert path == str((tmp_path / "chain").resolve())
    assert "-0.41666667" in command("wait", path)
    (listed,) = json.loads(command("list", "--json"))
    status = json.loads(command("status", listed["id"], "--json"))
    assert all(listed[key] == status[key] for key in STATUS)
    assert (listed["path"], listed["state"], listed["exit_status"]) == (path, "finished", 0)
    assert {*STATUS, *OTHER_STATUS_KEYS} <= listed.keys()


def test_status_json(command, copy_run):
    run = copy_run("stopped")
    status = json.loads(command("status", run, "--json"))
    assert {key: status[key] for key in STATUS} == STATUS
    assert set(OTHER_STATUS_KEYS) <= status.keys()
    assert (status["path"], status["warnings"]) == (str(run.resolve()), [])
    assert status["cause"]
    assert isinstance(status["pid"], int)
    for key in ("created", "started", "ended"):
        assert datetime.fromisoformat(status[key]).tzinfo


def test_estimate_json(command):
    line = "estimate ferrimagnet --orders 2,4 --threads 1 --max-memory 1G --json"
    found = json.loads(command(*line.split()))
    assert (found["model"], found["threads"], found["max_memory"]) == ("ferrimagnet", 1, 2**30)
    assert (found["symmetry_operations"], found["conserved"]) == (2, "sz")
    keys = ("scheme", "order", "n_f", "exact", "fits", "reason", "disk")
    assert [[order[key] for key in keys] for order in found["orders"]] == [
        ["SUB2-2", 2, 1, True, True, "", 0],
        ["SUB4-4", 4, 5, True, True, "", 0],
    ]
    assert all(order[key] > 0 for order in found["orders"] for key in ("terms", "memory", "seconds"))


def test_info_json(command, tmp_path):
    found = json.loads(command("info", "--json"))
    assert {"version", "python", "host", "threads", "max_memory", "kernel_cache"} <= found.keys()
    assert {"threads_source", "max_memory_source"} <= found.keys()
    assert found["runs"] == str(tmp_path / "runs")
    libraries = {"numpy", "scipy", "numba", "spglib", "textual", "matplotlib", "distributed"}
    assert libraries <= found["libraries"].keys()


def test_model_is_printed_as_json_and_as_a_file(command):
    as_json = json.loads(command("info", "ferrimagnet", "--json"))
    for model in (as_json, tomllib.loads(command("presets", "ferrimagnet"))):
        assert {key: model[key] for key in FERRIMAGNET} == FERRIMAGNET
        assert model["description"]
        assert model["solve"]["scheme"] == "sub"
    assert as_json["solve"]["orders"] == [2, 4, 6, 8, 10]


def test_export_format_follows_the_suffix_or_the_flag(command, copy_run, tmp_path):
    run = copy_run("finished")
    assert command("export", run, "-o", "a.toml") == ""
    assert tomllib.loads((tmp_path / "a.toml").read_text(encoding="utf-8"))["format"] == 1
    command("export", run, "-o", "a.tex", "--at", "1.5")
    latex = (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert latex == command("export", run, "--format", "latex", "--at", "1.5")
    assert r"\begin{table}" in latex
    assert "0.91057" in latex


def test_plot_names(command, copy_run):
    run = copy_run("finished")
    names = "energy_per_site m1 gap sublattices lieb_mattis m1:order correlations:ss"
    assert set(names.split()) <= set(command("plot", run, "--list").split())
    assert "<sz sz>" in command("plot", run, "--quantity", "correlations")
    drawn = command("plot", run, "--quantity", "m1", "--ascii")
    assert "delta" in drawn
    assert drawn.isascii()
    for name, plots in (("scan", "phase-diagram"), ("spectrum", "spectrum spectrum:weight structure_factor")):
        assert set(plots.split()) <= set(command("plot", copy_run(name), "--list").split())
