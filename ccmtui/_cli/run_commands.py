"""Commands that look after runs: `list`, `status`, `attach`, `wait` and `stop`."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccmengine.core.errors import InputError
from ccmengine.core.text import duration_text, size_text
from ccmtui._cli import options as shared
from ccmtui._cli.output import columns, show, show_json, tell, warn
from ccmtui._cli.solve_commands import conclude

if TYPE_CHECKING:
    from ccmengine.runs.directory import Run


def open_app(ascii_only: bool, run: Path | None = None) -> int:
    if not (os.isatty(0) and os.isatty(1)) or os.environ.get("TERM") == "dumb":
        instead = (
            "`ccmtui wait RUN` or `ccmtui status RUN`" if run else "`ccmtui run MODEL` (see ccmtui --help)"
        )
        raise InputError(f"the app needs a terminal; without one, use {instead}")
    from ccmtui._app.launch import launch

    return launch(ascii_only=ascii_only, run=run)


@click.command("list")
@shared.json_option
def list_command(as_json: bool) -> None:
    """List runs, newest first."""
    from ccmengine.runs.directory import list_runs, summarise

    runs = list_runs()
    summaries = [summarise(run) for run in runs]
    if as_json:
        show_json(summaries)
    elif not runs:
        tell("No runs yet. Try: ccmtui run ferrimagnet")
    else:
        rows = [
            (run.id, s["state"], (s["model"] or "?")[:32], _orders(s), _points(s), _local_time(run.created))
            for run, s in zip(runs, summaries, strict=True)
        ]
        show(columns([("ID", "STATE", "MODEL", "ORDERS", "POINTS", "CREATED"), *rows], right=[4]))


@click.command()
@shared.run_argument
@shared.json_option
def status(run: "Run", as_json: bool) -> None:
    """Show the state of a run, from any node."""
    from ccmengine.runs.directory import summarise

    summary = {**summarise(run), "warnings": run.damage()}
    if as_json:
        show_json(summary)
    else:
        show(columns([row for row in _status_rows(run, summary) if row[1]]))


@click.command()
@shared.run_argument
@shared.ascii_option
def attach(run: "Run", ascii_only: bool) -> int:
    """Open a run in the app.

    A live run opens on its monitor, and a finished one on its results.
    """
    return open_app(ascii_only, run.path)


@click.command()
@shared.run_argument
def wait(run: "Run") -> int:
    """Wait for a run to end, and print its results.

    The exit status is the run's. Ctrl+C ends the wait and leaves the run going.
    """
    from ccmengine.runs.attempts import LOST, Outcome
    from ccmengine.runs.workers.control import wait_for
    from ccmtui._cli.progress import Progress

    ending = run.status()
    if ending.state == "running":
        progress = Progress(run.job().settings, since=ending.started)
        offset = 0

        def follow() -> None:
            nonlocal offset
            events, offset = run.events(offset)
            progress(events)

        with progress:
            ending = wait_for(run, tick=follow)
    warn(run.damage())
    exit_status = LOST if ending.exit_status is None else ending.exit_status
    return conclude(run, Outcome(ending.state, exit_status, ending.cause))


@click.command()
@shared.run_argument
def stop(run: "Run") -> None:
    """Stop a run, from any node. It can be resumed."""
    from ccmengine.runs.directory import command_for
    from ccmengine.runs.workers.control import stop_run

    was_running = run.status().state == "running"
    state = stop_run(run).state
    if was_running and state == "stopped":
        tell(f"Stopped. Continue with: {command_for('resume', run)}")
    else:
        tell(f"{run.id} is not running; its state is {state}.")


def _status_rows(run: "Run", summary: dict[str, Any]) -> list[tuple[str, str]]:
    from ccmengine.runs.directory import command_for
    from ccmtui._cli.progress import latest_activity

    state, now = summary["state"], run.status()
    elapsed = duration_text((now.ended or time.time()) - (now.started or 0))
    verb = {"running": "attach", "finished": "export"}.get(state, "resume")
    return [
        ("run", run.id),
        ("state", state + (f": {summary['cause']}" if summary["cause"] else "")),
        ("doing", latest_activity(run) if state == "running" and summary["model"] else ""),
        ("model", summary["model"] or ""),
        ("orders", _orders(summary)),
        ("points", _points(summary)),
        ("worker", f"process {now.pid} on {now.host}" if now.pid else ""),
        ("started", f"{_local_time(now.started)}, ran {elapsed}" if now.started else ""),
        ("memory", size_text(now.memory) if now.memory and state in ("running", "lost") else ""),
        ("limits", f"threads {now.threads}, memory {size_text(now.max_memory)}" if now.max_memory else ""),
        ("scheduler", now.scheduler or ""),
        ("scratch", now.scratch or ""),
        ("path", str(run.path)),
        *(("warning", line) for line in summary["warnings"]),
        ("next", command_for(verb, run)),
    ]


def _orders(summary: dict[str, Any]) -> str:
    labels = summary["schemes"]
    return ",".join(labels) if len(labels) < 3 else f"{labels[0]}..{labels[-1]}"


def _points(summary: dict[str, Any]) -> str:
    return f"{summary['points_done']}/{summary['points_total'] or '?'}"


def _local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
