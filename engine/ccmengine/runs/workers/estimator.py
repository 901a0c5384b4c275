"""Estimates from a subprocess, for a caller that must not load the solver. Both ends of the pipe are here."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ccmengine.checks import symmetry_text
from ccmengine.core.errors import CcmError, InputError
from ccmengine.core.events import Phase
from ccmengine.core.records import Estimate
from ccmengine.core.settings import Resources
from ccmengine.inputs import job_from_table, job_to_table
from ccmengine.model import Job, rotate
from ccmengine.node.memory import spare_address_space
from ccmengine.node.priority import lower_priority
from ccmengine.runs.store.files import json_line
from ccmengine.runs.store.run_list import runs_root
from ccmengine.runs.store.status import Outcome
from ccmengine.runs.workers import module_command
from ccmengine.runs.workers.admission import on_disk_of
from ccmengine.runs.workers.solver_calls import estimate
from ccmengine.runs.workers.state_choice import with_state
from ccmengine.states import with_candidates


class EstimateStream:
    """Yields a line on the symmetry or the model states found (str), then an Estimate per order as each is ready.

    Iterating blocks, so do it in a thread; `cancel` ends it from any other. A job that cannot be
    solved raises InputError, and any other failure CcmError. `report` hears, in the iterating
    thread, of kernels that have to be compiled first.
    """

    def __init__(
        self, job: Job, resources: Resources, report: Callable[[Phase], None] = lambda phase: None
    ) -> None:
        self._report = report
        scratch = str(on_disk_of(runs_root(), resources).scratch)
        self._request = {"job": job_to_table(job), "resources": {**vars(resources), "scratch": scratch}}
        self._process: subprocess.Popen[bytes] | None = None
        self._cancelled = False

    def __iter__(self) -> Iterator[str | Estimate]:
        pipe = subprocess.PIPE
        try:
            with subprocess.Popen(
                module_command("estimator"),
                stdin=pipe,
                stdout=pipe,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            ) as process:
                self._process = process
                lower_priority(process.pid)
                try:
                    if not self._cancelled:
                        yield from self._answers(process)
                finally:
                    process.kill()
        except OSError as error:
            if not self._cancelled:
                raise CcmError(f"cannot estimate: {error.strerror}") from error

    def cancel(self) -> None:
        self._cancelled = True
        if self._process:
            self._process.kill()

    def _answers(self, process: subprocess.Popen[bytes]) -> Iterator[str | Estimate]:
        assert process.stdin and process.stdout
        process.stdin.write(json_line(self._request) + b"\n")
        process.stdin.flush()
        for line in process.stdout:
            answer = None
            with suppress(ValueError):  # a library may print
                answer = json.loads(line)
            match answer:
                case {"symmetry": text}:
                    yield text
                case {"phase": table}:
                    self._report(Phase(**table))
                case {"estimate": table}:
                    yield Estimate(**table)
                case {"refusal": text, "key": key}:
                    raise InputError(text, key=key)
                case {"failure": text}:
                    raise CcmError(text)
                case {"done": True}:
                    return
        if not self._cancelled:
            raise CcmError(f"the estimate's process ended early, with status {process.wait()}")


def _answer(request: dict[str, Any]) -> None:
    job, limits = job_from_table(request["job"]), request["resources"]
    resources = Resources(**{**limits, "scratch": Path(limits["scratch"])})
    if job.model.has_state:
        _send(symmetry=symmetry_text(rotate(job.model, symmetry=job.settings.symmetry)))
    else:
        job = with_candidates(job) if job.settings.sweep else with_state(job, resources)
        _send(symmetry=", ".join(dict.fromkeys(part.model.state_name for part in job.parts)))
    for cost in estimate(job, resources, lambda phase: _send(phase=vars(phase))):
        _send(estimate=vars(cost))


def _send(**table: Any) -> None:
    sys.stdout.buffer.write(json_line(table) + b"\n")
    sys.stdout.buffer.flush()


def _exit_with_parent() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def _main() -> None:
    spare_address_space()
    request = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        _answer(request)
        _send(done=True)
    except InputError as error:
        _send(refusal=str(error), key=error.key)
    except Exception as error:
        _send(failure=Outcome.failed(error).cause)
    os._exit(0)


if __name__ == "__main__":
    _main()
