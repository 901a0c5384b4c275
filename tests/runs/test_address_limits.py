"""Real processes under `ulimit`."""

import resource
import sys

import pytest

from ccmengine.runs.attempts import Outcome
from tests.runs.support import command

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")


def limited(**kilobytes):
    def apply():
        for name, size in kilobytes.items():
            kind = getattr(resource, f"RLIMIT_{name}")
            resource.setrlimit(kind, (size << 10, resource.getrlimit(kind)[1]))

    return {"preexec_fn": apply}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ({"AS": 700_000}, ()),
        ({"AS": 800_000, "STACK": 800_000}, ("--measure", "gap", "--max-memory", "8G")),
        ({"DATA": 450_000}, ()),
    ],
)
def test_a_job_that_fits_the_limit_runs(limits, options):
    done = command("run", "square", "--orders", "8", "--threads", "2", *options, **limited(**limits))
    assert done.returncode == 0, done.stderr
    assert "-0.66817" in done.stdout


@pytest.mark.slow
def test_a_tape_larger_than_the_limit_leaves_room_for_the_buffers_that_build_it():
    done = command("run", "square", "--orders", "10", "--threads", "2", **limited(AS=1_100_000))
    assert done.returncode == 0, done.stderr
    assert "-0.66870253" in done.stdout


@pytest.mark.parametrize(
    ("kilobytes", "order"), [pytest.param(700_000, 12, marks=pytest.mark.slow), (300_000, 2)]
)
def test_info_and_a_refusal_name_the_limit(kilobytes, order):
    name = f"ulimit -v ({kilobytes / 1024:.0f} MB)"
    refused = command("run", "square", "--orders", order, **limited(AS=kilobytes))
    assert (refused.returncode, name in refused.stderr) == (2, True), refused.stderr
    assert name in command("info", **limited(AS=kilobytes)).stdout


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        ImportError("x.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
    ],
)
def test_running_into_the_limit_is_a_lack_of_memory_that_names_it(monkeypatch, error):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1 << 30, 1 << 30))
    outcome = Outcome.failed(error)
    assert outcome.exit_status == 4
    assert outcome.cause.startswith("out of memory; raise ulimit -v (1.0 GB)")
