from dataclasses import replace

from ccmengine.runs.workers.estimator import EstimateStream
from tests.runs.support import RESOURCES, job


def test_estimates_stream_from_another_process_that_takes_a_scratch_directory(tmp_path):
    symmetry, *estimates = EstimateStream(job(orders="4,8"), replace(RESOURCES, scratch=tmp_path))
    assert "conserved" in symmetry
    assert [(cost.n_f, cost.fits) for cost in estimates] == [(3, True), (26, True)]


def test_a_cancelled_stream_just_ends():
    stream = EstimateStream(job("square", orders="2..60"), RESOURCES)
    answers = iter(stream)
    next(answers)
    stream.cancel()
    assert all(cost.order <= 60 for cost in answers)
    assert list(stream) == []
