"""Whole calculations against a separate implementation. The largest cases are left to the benchmarks."""

import pytest

from tests.support.known_values import CASES, FOLD_TOLERANCE
from tests.support.solving import solve


def each(cases):
    marks = {"quick": (), "slow": pytest.mark.slow}
    params = [
        pytest.param(case, id=case.name, marks=marks[case.cost]) for case in cases if case.cost in marks
    ]
    return pytest.mark.parametrize("case", params)


@each(CASES)
def test_values(case):
    (point,) = solve(case.job()).points
    assert (point.scheme, point.status, point.note) == (case.scheme, "converged", "")
    assert case.mismatches(point) == {}


@each(case for case in CASES if case.critical_delta)
def test_folds(case):
    journal = solve(case.job(sweep="delta=1:0:0.5", measure=None))
    (fold,) = journal.critical_points
    assert fold.value == pytest.approx(case.critical_delta, abs=FOLD_TOLERANCE)
    for point in journal.points:
        assert point.status == ("converged" if point.parameters["delta"] > fold.value else "terminated")
