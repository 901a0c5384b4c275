from fractions import Fraction

import numpy as np
import pytest
import tomli

from ccmengine.core.errors import InputError, TooLargeError
from ccmengine.core.settings import Measure, Settings, Sweep
from ccmengine.inputs.job_files import job_from_table, job_to_toml, load_job
from ccmengine.inputs.options import apply_options, parse_orders


@pytest.fixture(scope="module")
def job():
    return load_job("ferrimagnet")


@pytest.mark.parametrize(
    ("text", "orders"),
    [
        ("2,4,6", (2, 4, 6)),
        ("2..8", (2, 4, 6, 8)),
        ("3 .. 8", (3, 5, 7)),
        (" 6, 2 2,", (2, 6)),
        ("2..4,9", (2, 4, 9)),
        (60, (60,)),
        (range(2, 5), (2, 3, 4)),
        (np.array([4, 2]), (2, 4)),
    ],
)
def test_orders(text, orders):
    assert parse_orders(text) == orders


def test_text_and_python_values_agree_and_can_be_saved(job):
    text = apply_options(
        job, scheme="SUB", flips="4", orders="4..8", sweep="delta=2:.5:-0.5", measure="Gap, szsz:3,ss:1",
        spin="1, 3/2", symmetry="off",
    )  # fmt: skip
    values = apply_options(
        job, scheme="sub", flips=np.int64(4), orders=[4, 6, 8], sweep=("delta", 2, np.float64(0.5), 0.5),
        measure=Measure(gap=True, szsz=3, ss=1), spin=[1, Fraction(3, 2)], symmetry=False,
    )  # fmt: skip
    assert text == values == job_from_table(tomli.loads(job_to_toml(values)))
    assert text.settings == Settings(
        "sub", (4, 6, 8), 4, Sweep("delta", 2, 0.5, 0.5), Measure(gap=True, szsz=3, ss=1), False
    )
    assert text.model.two_s == (2, 3)


def test_no_options_change_nothing(job):
    assert apply_options(job) == job


@pytest.mark.parametrize("given", ["delta=2", ["delta = 3", "delta=2.0"], {"delta": 2}, [("delta", "4/2")]])
def test_set(job, given):
    assert apply_options(job, set=given).model.parameters == {"delta": 2.0}
    assert job.model.parameters == {"delta": 1.0}


def test_options_replace_what_they_contradict(job):
    busy = apply_options(job, flips=2, sweep="delta=2:1:0.5", measure="gap")
    assert apply_options(busy, set="delta=3").settings.sweep is None
    assert apply_options(busy, scheme="lsub").settings.flips is None
    assert apply_options(busy, flips="", sweep="none", measure="") == job


def test_spins_per_model_per_kind_and_per_site():
    mixed = apply_options(load_job("ladder"), spin="1/2,1,1,½")
    assert mixed.model.two_s == (1, 2, 2, 1)
    assert apply_options(mixed, spin="1.5,2").model.two_s == (3, 4, 4, 3)
    uniform = apply_options(mixed, spin=1000).model
    assert (uniform.two_s, uniform.name) == ((2000,) * 4, "ladder (spin 1000)")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"orders": "8..2"}, "write 2..8"),
        ({"orders": "2-8"}, "2..12"),
        ({"orders": "2...8"}, "not a range"),
        ({"orders": "0"}, "least is 1"),
        ({"orders": "2.5"}, "whole number"),
        ({"orders": ""}, "no order"),
        ({"orders": True}, "true is not a number"),
        ({"scheme": "lsbu"}, "choose from lsub, sub"),
        ({"scheme": "LSUB8"}, "write lsub"),
        ({"flips": 2, "scheme": "lsub"}, "scheme sub"),
        ({"set": "delt=2"}, "did you mean 'delta'"),
        ({"set": "delta"}, "NAME=VALUE"),
        ({"set": "delta=1,5"}, "write 1.5"),
        ({"set": "delta=1d-3"}, "write 1e-3"),
        ({"set": "delta=nan"}, "'nan' is not"),
        ({"set": {"delta": float("inf")}}, "not a finite"),
        ({"sweep": "delta=1:2"}, "NAME=START:STOP:STEP"),
        ({"sweep": "delta=1:2:0"}, "zero"),
        ({"sweep": "j2=1:2:1"}, "unknown parameter 'j2'"),
        ({"sweep": "delta=1:2:1", "set": "delta=1"}, "both set and swept"),
        ({"measure": "gaps"}, "did you mean 'gap'"),
        ({"measure": "szsz"}, "szsz:3"),
        ({"spin": "0.7"}, "'0.7' is not a spin"),
        ({"spin": "1,1,1"}, "takes 1 or 2"),
        ({"symmetry": "perhaps"}, "true nor false"),
    ],
)
def test_a_bad_option_is_named(job, options, words):
    with pytest.raises(InputError) as caught:
        apply_options(job, **options)
    assert caught.value.key == next(iter(options))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"orders": "2..1000000000"}, "limit is 1000"),
        ({"orders": range(1, 10**18)}, "limit is 1000"),
        ({"sweep": "delta=0:1:1e-9"}, "1000000001 points are too many; the limit is 100000"),
        ({"sweep": "delta=0:1e30:1e-320"}, "limit is 100000"),
        ({"sweep": "delta=0:100000:1"}, "100001 points"),
        ({"measure": "szsz:1000000000"}, "limit is 100"),
        ({"spin": 1e9}, "limit is 10000"),
    ],
)
def test_absurd_sizes_are_refused_without_being_built(job, options, words):
    with pytest.raises(TooLargeError, match=words):
        apply_options(job, **options)


def test_the_longest_sweep_is_accepted(job):
    assert len(apply_options(job, sweep="delta=1:100000:1").settings.sweep.values()) == 100_000
