"""A solve that fails costs its own row, and no number is given for it."""

from dataclasses import replace

import numpy as np
import pytest

from ccmengine.solver.equations import Equations
from ccmengine.solver.routes import weights_at
from tests.support.solving import make_job, solve

DELTAS = (2.0, 1.75, 1.5, 1.25, 1.0)


def sweep():
    return make_job("spin-half", orders="4,6", sweep="delta=2:1:0.25")


@pytest.fixture(scope="module")
def expected():
    return {(point.order, point.parameters["delta"]): point for point in solve(sweep()).points}


def spoil(monkeypatch, stage, deltas, noise):
    """At LSUB4 and these values of delta, make the ket or the bra equations give noise."""
    rng, evaluate, adjoint = np.random.default_rng(0), Equations.evaluate, Equations.adjoint

    def error(equations, weights):
        family = equations.family
        hit = family.truncation.order == 4 and any(
            np.allclose(weights, weights_at(family.problem, {"delta": delta}), rtol=0, atol=1e-12)
            for delta in deltas
        )
        return noise * rng.normal(size=family.size) if hit else 0.0

    def noisy_evaluate(self, ket, weights):
        at = evaluate(self, ket, weights)
        return replace(at, rows=at.rows + error(self, weights))

    def noisy_adjoint(self, at, seeds):
        return adjoint(self, at, seeds) + error(self, at.weights)

    monkeypatch.setattr(
        Equations, *{"ket": ("evaluate", noisy_evaluate), "bra": ("adjoint", noisy_adjoint)}[stage]
    )


@pytest.mark.parametrize("noise", [1e-5, np.nan])
@pytest.mark.parametrize("deltas", [DELTAS[:1], DELTAS[2:3], DELTAS[-1:], DELTAS], ids=str)
@pytest.mark.parametrize("stage", ["ket", "bra"])
def test_the_run_goes_on_past_a_failed_point(stage, deltas, noise, expected, monkeypatch):
    spoil(monkeypatch, stage, deltas, noise)
    journal = solve(sweep())
    assert len(journal.points) == len(expected)
    assert journal.critical_points == []
    for point in journal.points:
        delta = point.parameters["delta"]
        if point.order == 4 and delta in deltas:
            assert (point.status, point.values) == ("failed", {})
            assert point.note
            assert ("bra" in point.note) == (stage == "bra")
        else:
            assert point.status == "converged", (delta, point.note)
            assert point.values == pytest.approx(expected[point.order, delta].values, abs=1e-9)
