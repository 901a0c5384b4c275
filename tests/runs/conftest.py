import subprocess

import pytest

from ccmengine.runs.directory import list_runs
from ccmengine.runs.workers.control import request_stop
from tests.runs.support import CCMTUI


@pytest.fixture
def spawn(private_runs):
    """Start `ccmtui` in the background. Whatever a test leaves running is stopped after it."""
    processes = []

    def start(*arguments, program=CCMTUI, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        processes.append(subprocess.Popen([*program, *map(str, arguments)], **options))
        return processes[-1]

    yield start
    for run in list_runs():
        request_stop(run)
    for process in processes:
        with process:
            process.kill()
