from dataclasses import replace

import pytest

from ccmengine.core.errors import InputError
from ccmengine.core.settings import Measure
from ccmengine.runs.workers.control import extended_job
from tests.runs.support import job


def test_orders_and_measurements_are_added_and_never_taken_away():
    settings = extended_job(job(orders="2,4", measure="szsz:3"), orders="8", measure="gap,szsz:1").settings
    assert (settings.orders, settings.measure) == ((2, 4, 8), Measure(gap=True, szsz=3))


@pytest.mark.parametrize(
    ("old", "new", "values"),
    [
        ("delta=2:1.5:0.5", "delta=2:0.5:0.5", (2, 1.5, 1, 0.5)),
        ("delta=2:1.5:0.5", "delta=2:1.5:0.25", (2, 1.75, 1.5)),
        ("delta=2:1.5:0.5", "delta=1:0.5:0.5", (2, 1.5, 1, 0.5)),
        ("delta=1.3:1.1:0.1", "delta=1.3:1.4:0.1", (1.4, 1.3, 1.2, 1.1)),
        ("delta=2:1:0.5", "delta=2:1.5:0.5", (2, 1.5, 1)),
        ("delta=2:1:0.5", "none", (2, 1.5, 1)),
        (None, "delta=2:1:0.5", (2, 1.5, 1)),
        (None, "delta=2:1.5:0.5", (2, 1.5, 1)),
    ],
)
def test_a_longer_sweep_has_the_old_points_and_the_new(old, new, values):
    assert extended_job(job(sweep=old), sweep=new).settings.sweep.values() == values


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("j2=0:0.2:0.1", "j2=0:0.6:0.3", "leaves out j2 = 0.1"),
        ("j2=0:0.2:0.1", "j2=1e9:1e9:1e-3", "leaves out j2 = 0"),
        (None, "j2=5:6:0.5", "leaves out j2"),
        ("j2=0:0.2:0.1", "delta=2:1:0.5", "this run sweeps j2"),
    ],
)
def test_a_sweep_that_would_orphan_rows_is_refused(old, new, complaint):
    first = job("j1j2-chain", sweep=old)
    first = replace(first, model=replace(first.model, parameters={**first.model.parameters, "delta": 1.0}))
    with pytest.raises(InputError, match=complaint):
        extended_job(first, sweep=new)
