"""The detached worker: `python -m ccmengine.runs.workers.worker RUN ATTEMPT`."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from ccmengine.node.memory import spare_address_space
from ccmengine.runs.store.attempts import Attempt
from ccmengine.runs.workers.supervisor import StopSignals, work


def _main(run_path: str, number: str) -> None:
    spare_address_space()
    attempt = Attempt(Path(run_path), int(number))
    with suppress(OSError):
        attempt.hand_to(os.getpid())
    with StopSignals() as signals:
        os._exit(work(attempt, signals).exit_status)


if __name__ == "__main__":
    _main(*sys.argv[1:])
