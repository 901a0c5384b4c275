"""The user's runs: directories under one root, and links there to runs that live elsewhere."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from itertools import count
from pathlib import Path

from ccmengine.core.errors import InputError
from ccmengine.runs.store.directory import Run


def runs_root() -> Path:
    if chosen := os.environ.get("CCMTUI_RUNS"):
        return user_path(chosen)
    return user_path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "ccmtui" / "runs"


def user_path(path: str | os.PathLike[str]) -> Path:
    """`path` made absolute, with ~ expanded where the shell did not do it."""
    with suppress(RuntimeError):
        return Path(path).expanduser().absolute()
    return Path(path).absolute()


def list_runs() -> list[Run]:
    """Newest first. What cannot be opened from this node is left out."""
    runs = []
    for path in _entries():
        with suppress(InputError):
            runs.append(Run.open(path))
    return sorted(runs, key=lambda run: (run.created, run.id), reverse=True)


def find_run(reference: str | os.PathLike[str]) -> Run:
    """The run in the directory `reference`, or else the one with that id."""
    name = os.fspath(reference)
    entries = {path.name: path for path in _entries()}
    try:
        if name:
            return _listed(Run.open(user_path(name)))
    except InputError:
        if name in entries:
            return Run.open(entries[name])
        if os.path.lexists(user_path(name)):
            raise
    nearest = get_close_matches(name, entries, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else "`ccmtui list` shows the runs"
    raise InputError(f"no run directory or id {name!r}; {hint}", key="run")


def reference(run: Run) -> str:
    """What to type for `run` in a command: its id if it has one, else its path."""
    return run.id if run.id in (path.name for path in entries_for(run)) else str(run.path)


def command_for(verb: str, run: Run) -> str:
    return f"ccmtui {verb} {shlex.quote(reference(run))}"


def fresh_paths(name: str) -> Iterator[Path]:
    """Free places under the root, numbered on from the highest in use.

    The number also keeps an id apart from a relative path, so that `--out run` in one directory is never
    mistaken for `run` in another.
    """
    slug = "-".join(re.findall(r"[a-z0-9]+", name.lower().replace("/", "")))[:28].strip("-") or "run"
    numbers = (path.name.rpartition("-")[2] for path in _entries())
    first = max((int(number) for number in numbers if number.isdecimal()), default=0) + 1
    return (runs_root() / f"{slug}-{number}" for number in count(first))


def register(path: Path) -> Run:
    """Open the run at `path` and make it show in the list. A root that cannot be written is no obstacle."""
    run = Run.open(path)
    if not entries_for(run):
        with suppress(OSError):
            runs_root().mkdir(parents=True, exist_ok=True)
            for link in fresh_paths(run.path.name):
                with suppress(FileExistsError):
                    link.symlink_to(run.path)
                    break
    return _listed(run)


def entries_for(run: Run) -> list[Path]:
    # Links are read and not followed: one may lead to a file server that no longer answers.
    root = Path(os.path.realpath(runs_root()))
    return [path for path in _entries() if run.path in (root / path.name, _link_target(path))]


def _link_target(path: Path) -> Path | None:
    with suppress(OSError):
        return path.readlink()
    return None


def _listed(run: Run) -> Run:
    entries = entries_for(run)
    return replace(run, id=entries[0].name) if entries else run


def _entries() -> list[Path]:
    try:
        return sorted(path for path in runs_root().iterdir() if not path.name.startswith("."))
    except OSError:
        return []
