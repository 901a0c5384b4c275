"""A parameter may be named like a column of the results, and neither then hides the other."""

import csv
import io
import tomllib

import pytest

import ccmtui
from ccmengine.core.errors import InputError
from tests.model.builders import chain
from tests.support.solving import make_job


def solved(name):
    table = chain(bonds=[{"shell": 1, "j": 1, "delta": name}], parameters={name: 1.5})
    return ccmtui.solve(table, orders="2..6", sweep=(name, 2, 1.5, 0.5), measure="gap", threads=1)


def exported(result, table):
    return list(csv.DictReader(io.StringIO(result.to_csv(table=table))))


@pytest.fixture(scope="module")
def plain():
    return solved("x")


@pytest.mark.parametrize("name", ["m", "gap", "energy_per_site", "order", "status", "value"])
def test_the_column_gains_an_underscore(plain, name):
    result = solved(name)
    for table in ("points", "extrapolations"):
        for row, expected in zip(exported(result, table), exported(plain, table), strict=True):
            renamed = {{"x": name, name: f"{name}_"}.get(key, key): text for key, text in expected.items()}
            assert row.keys() == renamed.keys()
            compared = {name, f"{name}_", "uncertainty"} & row.keys()
            assert {key: row[key] for key in compared} == {key: renamed[key] for key in compared}
    assert {row[name] for row in result.rows()} == {1.5, 2}
    assert {point[name] for point in tomllib.loads(result.to_toml())["point"]} == {1.5, 2}


def tilted_by(name):
    table = chain(directions=([name, 0, 1], [name, 0, -1]), parameters={name: 0.1}, field=[0.2, 0, 0])
    return table | {"state": {"optimise": [name]}}


@pytest.mark.parametrize("name", ["m", "m3", "gap", "energy_per_site", "moment_x"])
def test_an_optimised_parameter_cannot_pass_for_another_result(name):
    with pytest.raises(InputError, match=f"{name} is the name of another result"):
        make_job(tilted_by(name), measure="moment")


def test_it_may_have_the_name_of_what_is_not_measured():
    assert make_job(tilted_by("moment_x")).model.optimise == ("moment_x",)
