import json
from dataclasses import replace
from pathlib import Path

import pytest

import ccmtui
from ccmengine.inputs.job_files import load_job
from ccmtui._cli import ccmtui as group
from ccmtui._cli import info_commands


def test_presets_are_listed_and_print_as_model_files(cli):
    names = [line.split()[0] for line in cli("presets").out.splitlines()]
    assert names[:3] == ["spin-half", "spin-one", "ferrimagnet"]
    Path("mine.toml").write_text(cli("presets", "SQUARE").out)
    assert load_job("mine.toml") == load_job("square")
    assert "square" in cli("presets", "sqare", status=2).err


def test_info_describes_the_node_or_a_model(cli, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    facts = json.loads(cli("info", "--json").out)
    assert (facts["version"], facts["threads"]) == (ccmtui.__version__, 1)
    assert facts["runs"] in cli("info").out
    described = cli("info", "triangular").out
    assert "H = " in described and "symmetry operations" in described


@pytest.mark.slow
def test_verify_passes(cli):
    assert "-0.72704696" in cli("verify").out


@pytest.mark.slow
def test_verify_fails_on_a_wrong_energy(cli, monkeypatch):
    solve = info_commands._solve_quietly

    def slightly_wrong(job):
        results = solve(job)
        shift = lambda values: {name: value + 1e-5 for name, value in values.items()}  # noqa: E731
        return replace(results, points=tuple(replace(p, values=shift(p.values)) for p in results.points))

    monkeypatch.setattr(info_commands, "_solve_quietly", slightly_wrong)
    assert "fail" in cli("verify", status=1).out.lower()


@pytest.mark.parametrize("name", group.commands)
def test_every_command_and_option_is_in_the_manual(cli, name):
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    assert f"Usage: ccmtui {name}" in cli(name, "--help").out
    assert f"| `{name}" in manual
    parameters = group.get_command(None, name).params
    flags = [parameter.opts[0] for parameter in parameters if parameter.opts[0][0] == "-"]
    assert [flag for flag in flags if f"`{flag}" not in manual] == []


def test_help_lists_every_command_and_a_typing_error_is_refused(cli):
    listed = cli("--help").out.partition("Commands:")[2]
    assert [name for name in group.commands if f"\n  {name} " not in listed] == []
    assert "'stauts'" in cli("stauts", status=2).err
