"""Sums of amplitudes shorten the tape, and change no row."""

from dataclasses import replace

import numpy as np
import pytest

from ccmengine.solver import Equations, pinned_parts
from ccmengine.tape import LocalTapes, tabulate
from tests.support.solving import ONE_THREAD, equations_of, make_job, random_amplitudes


@pytest.mark.parametrize(
    ("model", "label"),
    [("square", "LSUB8"), ("cubic", "LSUB6"), ("triangular", "LSUB6"), ("square-ferrimagnet", "SUB6-6")],
)
def test_rows_and_gradients_are_those_of_a_tape_with_a_product_for_each_bond(model, label):
    with equations_of(make_job(model, label)) as summed:
        family, parts, tapes = summed.family, pinned_parts(summed.family.problem), LocalTapes(ONE_THREAD)
        tables = tabulate(family.problem, family.grid, parts, family.most_flips)
        tables = replace(tables, moves=tables.moves._replace(has_sums=False))
        tapes.reserve([family])
        plain = Equations(family, summed.series, tables, tapes.tape(family, tables, 1, lambda _: None))
        ket, seeds = summed.ket(random_amplitudes(family)), random_amplitudes(family, 1)
        at, expected = (each.evaluate(ket, np.ones(len(parts))) for each in (summed, plain))
        assert at.rows == pytest.approx(expected.rows, rel=1e-11, abs=1e-11)
        assert summed.adjoint(at, seeds) == pytest.approx(plain.adjoint(at, seeds), rel=1e-11, abs=1e-10)
        assert summed.tape.size.terms < plain.tape.size.terms
        tapes.close()
