"""Estimates from a subprocess, for a caller that must not load the solver."""

import json
import subprocess
from collections.abc import Callable, Iterator
from contextlib import suppress

from ccmengine.errors import CcmError, InputError
from ccmengine.events import Phase
from ccmengine.model import Job, job_to_table
from ccmengine.records import Estimate
from ccmengine.runs.admission import on_disk_of
from ccmengine.runs.files import json_line
from ccmengine.runs.listing import runs_root
from ccmengine.runs.processes import module_command
from ccmengine.settings import Resources


class EstimateStream:
    """Yields a line on the symmetry found (str), then an Estimate per order as each is ready.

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
