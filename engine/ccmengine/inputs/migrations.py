"""Opening what earlier releases stored: each function turns one thing of theirs into today's form.

No other module knows of earlier releases. docs/formats.md says what differs, and tests/released holds their files.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from ccmengine.checks import row_doubts
from ccmengine.core.doubts import Doubt, Remark, doubts_of
from ccmengine.core.records import Point
from ccmengine.model.model import Model
from ccmengine.spinwaves import is_eigenstate

_NOTES_FOR_FLAGS = {
    Doubt.NEAR_FOLD: "close to a fold, ",
    Doubt.GAP_INCOMPLETE: "no eigenvalue was found for the gap",
    Doubt.GAP_COMPLEX: r"the gap\w* is the real part of a complex eigenvalue",
    Doubt.GAP_NEGATIVE: "the gap is negative",
    Doubt.GAP_ELSEWHERE: "the gap is the lowest at zero momentum",
}


def migrated_row(row: dict[str, Any]) -> dict[str, Any]:
    """A point's line of results.jsonl, with every key. Before 0.3, only its note told what its flags now do."""
    if "flags" in row:
        return row
    flags = [flag for flag, clause in _NOTES_FOR_FLAGS.items() if re.search(f"(^|; ){clause}", row["note"])]
    return {"doubt": "", "modes": [], **row, "flags": flags}


def migrated_point(point: Point, model: Model, version: str) -> Point:
    """A point of a run that this version made. One of 0.1 gets the doubts that its own numbers raise."""
    if version != "0.1.0" or point.doubt or point.status != "converged":
        return point
    remarks = row_doubts(model, point.parameters, point.values, point.order)
    if not point.n_f and not is_eigenstate(model, point.parameters):
        remarks.append(Remark(doubt=Doubt.NO_CLUSTERS))
    return replace(point, doubts=(*doubts_of(remarks), *point.doubts))


def migrated_checkpoint(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """A checkpoint's arrays by today's names. Up to 0.3, an order's first point was called its anchor."""
    return {re.sub("^anchor_", "firstpoint_", name): array for name, array in arrays.items()}
