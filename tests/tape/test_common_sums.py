"""Sums that all segments share shorten a long tape, and change no result."""

import numpy as np
import pytest

from ccmengine.core.settings import Resources
from ccmengine.kernels.numbers import as_numbers
from ccmengine.tape import sums
from ccmengine.tape.format import CONTINUED
from ccmengine.tape.sums import CommonSums, ListedSums
from tests.support.comparing import assert_same_results
from tests.support.solving import ONE_THREAD, make_job, solve, three_loops


@pytest.fixture
def share_sums(monkeypatch):
    def on_short_tapes_too():
        monkeypatch.setattr(sums, "_FEWEST_CORES", 0)
        monkeypatch.setattr(sums, "_SAMPLE_STEP", 2)
        monkeypatch.setattr(sums, "_SAMPLE_PIECES", 8)

    return on_short_tapes_too


@pytest.mark.parametrize(
    ("model", "label"), [("square", "LSUB8"), ("triangular", "LSUB7"), ("square-ferrimagnet", "SUB8-8")]
)
def test_every_loop_gives_the_same_from_a_shorter_tape(model, label, share_sums, tmp_path):
    job = make_job(model, label)
    expected, plain = three_loops(job, ONE_THREAD)
    share_sums()
    for resources in (ONE_THREAD, Resources(3, 1, scratch=tmp_path)):
        found, size = three_loops(job, resources)
        assert np.abs(found - expected).max() <= 1e-13 * np.abs(expected).max()
        assert size.bytes < plain.bytes
    assert np.array_equal(three_loops(job, resources)[0], found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "label", "options"),
    [
        ("square", "LSUB8", {"sweep": "delta=1:2:0.1", "measure": "szsz:1"}),
        ("square-ferrimagnet", "SUB6-6", {"sweep": "delta=1:2:0.1", "measure": "gap"}),
        ("triangular-umbrella", "LSUB5", {}),
    ],
)
def test_a_job_gives_the_same_in_lanes_and_in_every_kind_of_number(
    model, label, options, share_sums, monkeypatch
):
    monkeypatch.setattr("ccmengine.core.shortcuts._LONG_TAPE_TERMS", 0)
    job = make_job(model, label, **options)
    expected = solve(job)
    share_sums()
    assert_same_results(solve(job), expected, 1e-9)


def test_of_two_sums_with_one_place_the_rarer_is_left_out():
    tags = np.array([5 << 32 | 1, 5 << 32 | 2, 6 << 32], np.uint64)
    summands = np.array([CONTINUED, 1, CONTINUED + 1, 2, CONTINUED + 2, CONTINUED + 2, 0], np.uint32)
    common = CommonSums(3, ListedSums(tags, np.array([2, 0, 4]), summands))
    assert common.stop == 5
    assert common.table[5:7].tolist() == [(tags[0], 3), (tags[2], 4)]
    values, gradient = np.array([1.0, 10, 100, 0, 0]), np.array([0.0, 0, 0, 1, 10])
    common.fill_in(as_numbers(values))
    common.fill_in(as_numbers(gradient), back=True)
    assert (values[3:].tolist(), gradient[:3].tolist()) == ([110, 201], [10, 1, 21])
