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

from ccmengine.errors import InputError
from ccmengine.memory import resident_memory
from ccmengine.runs.files import partial_beside, read_json, write_json
from ccmengine.runs.processes import Process
from ccmengine.runs.status import LOST, Outcome, State, Status
from ccmengine.settings import Resources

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
        return Attempt(self.run_path, self.number + 1).path.exists()

    def hand_to(self, pid: int) -> None:
        """Name the local process `pid` as the worker."""
        write_json(self.path / "owner.json", vars(Process.local(pid)), durable=False)

    def resources(self) -> Resources:
        limits = self._table("limits.json")
        scratch = self.run_path / "scratch" / str(self.number)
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
        return (self.path / "stop").exists()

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
        owner = self._owner()
        status = Status(
            "running",
            attempt=self.number,
            host=owner.host if owner else None,
            pid=owner.pid if owner else None,
            **_typed(self._table("heartbeat.json"), memory=int),
            **_typed(self._table("limits.json"), started=float, threads=int, max_memory=int, scheduler=str),
        )
        # Life is checked first: a worker that ends between the two looks must not seem lost.
        alive = self._is_alive(owner)
        outcome = _typed(self._table("outcome.json"), state=str, exit_status=int, cause=str, ended=float)
        if outcome.get("state") in get_args(State) and "exit_status" in outcome:
            return replace(status, **outcome)
        # The process that starts a detached worker names it as the owner and then exits.
        if alive or self._owner() != owner:
            return status
        return replace(status, state="lost", exit_status=LOST, cause=self._loss(), ended=self._last_beat())

    def _table(self, name: str) -> dict[str, Any]:
        return read_json(self.path / name) or {}

    def _owner(self) -> Process | None:
        table = self._table("owner.json")
        named = _typed(table, host=str, pid=int, pid_space=str)
        if len(named) < 3 or named["pid"] <= 0:
            return None
        return Process(**named, start_ticks=table.get("start_ticks"))

    def _is_alive(self, owner: Process | None) -> bool:
        if owner and owner.is_local():
            return owner.is_alive()
        return time.time() - (self._last_beat() or 0) < LOST_AFTER_SECONDS

    def _last_beat(self) -> float | None:
        try:
            # Opening the file makes NFS fetch its time stamp afresh.
            with (self.path / "heartbeat.json").open("rb") as file:
                return os.fstat(file.fileno()).st_mtime
        except OSError:
            return None

    def _loss(self) -> str:
        fatal = [line for line in self.log().splitlines() if line.startswith("Fatal Python error")]
        if fatal:
            return f"the worker crashed: {fatal[-1].partition(': ')[2]}"
        return "the worker is gone: it was killed, ran out of memory, or its node went down"


def latest_attempt(run_path: Path) -> Attempt:
    """Attempt 0, which has no directory, stands for a run that has had none."""
    try:
        names = [path.name for path in (run_path / "attempts").iterdir()]
    except OSError:
        names = []
    return Attempt(run_path, max((int(name) for name in names if name.isdecimal()), default=0))


def claim_after(previous: Attempt, resources: Resources) -> Attempt:
    """Make this process the run's only writer. Raises InputError if another was quicker."""
    attempt = Attempt(previous.run_path, previous.number + 1)
    attempt.path.parent.mkdir(exist_ok=True)
    staging = partial_beside(attempt.path)
    staging.mkdir()
    try:
        limits = {"threads": resources.threads, "max_memory": resources.max_memory}
        limits_and_time = {**limits, "scheduler": resources.scheduler, "started": time.time()}
        write_json(staging / "limits.json", limits_and_time, durable=False)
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
