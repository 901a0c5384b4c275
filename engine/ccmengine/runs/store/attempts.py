"""Who may write a run.

Every worker owns one numbered directory under attempts/, and only the highest number may write. To
take a run over is to create the next number, which the file system lets just one process do. No lock
is ever removed, so there is no race to break one, and a worker that wakes late sees that it was replaced.
"""

import errno
import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Resources
from ccmengine.node.memory import resident_memory
from ccmengine.runs.store.files import ABSENT, partial_beside, read_json, with_retries, write_json
from ccmengine.runs.store.processes import Process
from ccmengine.runs.store.status import LOST, Outcome, State, Status

HEARTBEAT_SECONDS = 1.0
LOST_AFTER_SECONDS = 60.0  # far above the heartbeat, for slow file systems and clocks that disagree
_RESERVE_BYTES = 16384


@dataclass(frozen=True)
class Attempt:
    run_path: Path
    number: int

    @property
    def path(self) -> Path:
        return self.run_path / "attempts" / str(self.number)

    @property
    def log_path(self) -> Path:
        return self.path / "worker.log"

    def is_replaced(self) -> bool:
        return _is_there(Attempt(self.run_path, self.number + 1).path)

    def hand_to(self, pid: int) -> None:
        """Name the local process `pid` as the worker."""
        write_json(self.path / "owner.json", vars(Process.local(pid)), durable=False)

    def resources(self) -> Resources:
        limits = self._table("limits.json", strict=True)
        scratch = Path(limits.get("scratch") or self.run_path / "scratch" / str(self.number))
        return Resources(limits["threads"], limits["max_memory"], limits["scheduler"], scratch)

    def beat(self) -> None:
        try:
            write_json(self.path / "heartbeat.json", {"memory": resident_memory()}, durable=False)
        except OSError:
            with suppress(OSError):  # a full disk still takes a new time stamp
                os.utime(self.path / "heartbeat.json")

    def request_stop(self) -> None:
        (self.path / "stop").touch()

    def stop_requested(self) -> bool:
        return _is_there(self.path / "stop")

    def end(self, outcome: Outcome, log: str = "") -> None:
        """Store the outcome, in the room that was set aside in case the disk should fill."""
        with suppress(OSError):
            (self.path / "reserve").unlink()
        with suppress(OSError):
            write_json(self.path / "outcome.json", {**vars(outcome), "ended": time.time()})
        if log:
            with suppress(OSError), self.log_path.open("a", errors="replace") as file:
                file.write(log)

    def log(self) -> str:
        try:
            return self.log_path.read_bytes()[-20000:].decode(errors="replace")
        except OSError:
            return ""

    def status(self) -> Status:
        """A run whose files cannot be read counts as running, so that nobody gives it up or takes it over."""
        limits = self._table("limits.json")
        status = Status(
            "running",
            attempt=self.number,
            **_typed(self._table("heartbeat.json"), memory=int),
            **_typed(limits, started=float, threads=int, max_memory=int, scheduler=str, scratch=str),
        )
        try:
            if not self.number and (number := _highest_number(self.run_path)):
                return Attempt(self.run_path, number).status()
            owner = self._owner()
            status = replace(status, host=owner.host, pid=owner.pid) if owner else status
            # Life is checked first: a worker that ends between the two looks must not seem lost.
            alive = not self._outcome() and self._is_alive(owner)
            if outcome := self._outcome():
                return replace(status, **outcome)
            # The process that starts a detached worker names it as the owner and then exits.
            if alive or self._owner() != owner:
                return status
            return replace(
                status, state="lost", exit_status=LOST, cause=self._loss(), ended=self._last_beat()
            )
        except OSError as error:
            return replace(status, cause=f"cannot read {error.filename or self.path}: {error.strerror}")

    def _table(self, name: str, *, strict: bool = False) -> dict[str, Any]:
        return read_json(self.path / name, strict=strict) or {}

    def _outcome(self) -> dict[str, Any]:
        table = self._table("outcome.json", strict=True)
        outcome = _typed(table, state=str, exit_status=int, cause=str, ended=float)
        return outcome if outcome.get("state") in get_args(State) and "exit_status" in outcome else {}

    def _owner(self) -> Process | None:
        table = self._table("owner.json", strict=True)
        named = _typed(table, host=str, pid=int, pid_space=str)
        if len(named) < 3 or named["pid"] <= 0:
            return None
        return Process(**named, start_ticks=table.get("start_ticks"))

    def _is_alive(self, owner: Process | None) -> bool:
        if owner and (alive := owner.is_alive()) is not None:
            return alive
        return time.time() - (self._last_beat() or 0) < LOST_AFTER_SECONDS

    def _last_beat(self) -> float | None:
        def stamp() -> float:
            # Opening the file makes NFS fetch its time stamp afresh.
            with (self.path / "heartbeat.json").open("rb") as file:
                return os.fstat(file.fileno()).st_mtime

        try:
            # It is replaced every second, and another node may find it missing in between.
            return with_retries(stamp, final=()) if self.number else None
        except ABSENT:
            return None

    def _loss(self) -> str:
        fatal = [line for line in self.log().splitlines() if line.startswith("Fatal Python error")]
        if fatal:
            return f"the worker crashed: {fatal[-1].partition(': ')[2]}"
        return "the worker is gone: it was killed, ran out of memory, or its node went down"


def latest_attempt(run_path: Path) -> Attempt:
    """Attempt 0, which has no directory, stands for a run that has had none or whose attempts cannot be listed."""
    try:
        return Attempt(run_path, _highest_number(run_path))
    except OSError:
        return Attempt(run_path, 0)


def _highest_number(run_path: Path) -> int:
    try:
        names = with_retries(lambda: [path.name for path in (run_path / "attempts").iterdir()])
    except ABSENT:
        return 0
    return max((int(name) for name in names if name.isdecimal()), default=0)


def _is_there(path: Path) -> bool:
    """A look that fails must not end a healthy worker, which soon looks again."""
    try:
        return with_retries(path.exists)
    except OSError:
        return False


def claim_after(previous: Attempt, resources: Resources) -> Attempt:
    """Make this process the run's only writer. Raises InputError if another was quicker."""
    attempt = Attempt(previous.run_path, previous.number + 1)
    attempt.path.parent.mkdir(exist_ok=True)
    staging = partial_beside(attempt.path)
    staging.mkdir()
    try:
        limits = {"threads": resources.threads, "max_memory": resources.max_memory}
        places = {"scheduler": resources.scheduler, "scratch": resources.scratch and str(resources.scratch)}
        write_json(staging / "limits.json", {**limits, **places, "started": time.time()}, durable=False)
        write_json(staging / "owner.json", vars(Process.local(os.getpid())), durable=False)
        write_json(staging / "heartbeat.json", {}, durable=False)
        (staging / "reserve").write_bytes(os.urandom(_RESERVE_BYTES))
        # As exclusive as mkdir, since the target is never empty, and the owner appears with it.
        staging.rename(attempt.path)
    except OSError as error:
        shutil.rmtree(staging, ignore_errors=True)
        if error.errno in (errno.EEXIST, errno.ENOTEMPTY):
            raise InputError(f"{previous.run_path} is already running: another worker just took it") from None
        raise
    return attempt


def _typed(table: dict[str, Any], **types: type) -> dict[str, Any]:
    return {name: table[name] for name, kind in types.items() if isinstance(table.get(name), kind)}
