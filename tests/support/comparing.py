"""Comparing what two calculations recorded."""

import numpy as np
import pytest


def _rows(journal):
    return sorted(journal.points, key=lambda point: (point.order, *point.parameters.values()))


def assert_same_results(journal, expected, tolerance):
    """The same points, none missing or doubled, the same folds, and clusters for the same orders."""
    for point, other in zip(_rows(journal), _rows(expected), strict=True):
        assert (point.scheme, point.parameters, point.status) == (
            other.scheme,
            other.parameters,
            other.status,
        )
        assert point.values == pytest.approx(other.values, abs=tolerance), point.parameters
    assert [(fold.scheme, fold.value) for fold in journal.critical_points] == [
        (fold.scheme, pytest.approx(fold.value, abs=1e-5)) for fold in expected.critical_points
    ]
    assert journal.clusters.keys() == expected.clusters.keys()


def table_of(modes):
    """A row for each mode, from a list of them for each momentum."""
    return np.array(
        [[m.energy, m.weight, m.one_flip_share, m.structure_factor] for step in modes for m in step]
    )
