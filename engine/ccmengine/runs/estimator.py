"""The process behind `estimates`: a request on standard input, and a JSON line for each answer."""

import json
import os
import sys
import threading
from pathlib import Path
from typing import Any

from ccmengine.errors import InputError
from ccmengine.memory import spare_address_space
from ccmengine.model import job_from_table, rotate, symmetry_text
from ccmengine.runs.files import json_line
from ccmengine.runs.solving import estimate
from ccmengine.runs.status import Outcome
from ccmengine.settings import Resources


def _answer(request: dict[str, Any]) -> None:
    job, limits = job_from_table(request["job"]), request["resources"]
    resources = Resources(**{**limits, "scratch": Path(limits["scratch"])})
    _send(symmetry=symmetry_text(rotate(job.model, symmetry=job.settings.symmetry)))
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
    os.nice(5)  # typing in the app comes first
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
