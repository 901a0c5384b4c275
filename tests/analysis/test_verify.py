"""Every number of the paper's three tables, recomputed by the real solver."""

from dataclasses import replace
from functools import cache

import pytest

from ccmengine.analysis.verification import (
    PUBLISHED_TABLES,
    compare,
    section_text,
    summary_text,
    verification_job,
    verify_tables,
)
from tests.analysis.support import altered, solve

SPIN_HALF, SPIN_ONE_SUB, _, FERRIMAGNET = PUBLISHED_TABLES


@cache
def recomputed(title):
    return solve(verification_job(next(table for table in PUBLISHED_TABLES if table.title == title)))


def failures(table, results):
    return [check.name for check in compare(table, results).checks if not check.passed]


@pytest.mark.parametrize("table", PUBLISHED_TABLES, ids=lambda table: f"{table.preset}-{table.scheme}")
def test_the_published_table_is_reproduced(table):
    section = compare(table, recomputed(table.title))
    assert section.passed, section_text(section)


def test_verify_checks_every_published_number():
    solutions = (recomputed(table.title) for table in PUBLISHED_TABLES)
    sections = list(verify_tables(lambda job: next(solutions)))
    assert [len(section.checks) for section in sections] == [21, 16, 12, 23]
    assert summary_text(sections).startswith("All 72 values agree")


def test_a_wrong_number_fails():
    results = recomputed(FERRIMAGNET.title)
    values = results.points_at()[1].values
    wrong = altered(results, 4, n_f=6, values={**values, "m2": values["m2"] + 3e-8})
    assert failures(FERRIMAGNET, wrong) == ["SUB4-4 N_F", "SUB4-4 M2"]
    section = compare(FERRIMAGNET, wrong)
    assert section_text(section).count("FAIL") == 2
    assert summary_text([section]).startswith("FAIL: 2 of 23")


def test_a_misplaced_fold_fails():
    results = recomputed(SPIN_ONE_SUB.title)
    moved = tuple(replace(fold, value=fold.value + 3e-3) for fold in results.critical_points)
    assert failures(SPIN_ONE_SUB, replace(results, critical_points=moved)) == [
        "SUB6-6 delta_c",
        "SUB8-8 delta_c",
    ]


def test_a_missing_number_fails():
    assert len(failures(SPIN_HALF, replace(recomputed(SPIN_HALF.title), points=()))) == 21
