"""An operation of a space group in the crystallographers' notation, such as "-y,x-y,z+1/2"."""

import re

import numpy as np

from ccmengine.model.lattice.geometry import Floats
from ccmengine.model.lattice.linear_forms import fraction_text

_NUMBER = r"\d+\.?\d*|\.\d+"
_TERM = re.compile(rf"([+-])(?:({_NUMBER})(?:/([1-9]\d*))?)?(?:\*?([xyz])(?:/([1-9]\d*))?)?")


def parse_operation(text: str) -> tuple[Floats, Floats] | None:
    """Its matrix and its shift, or None if it is no operation. Coordinates that it leaves out stay as they are.

    Coefficients may be fractions, as they are for a trigonal crystal in an orthorhombic cell.
    """
    rows, parts = np.eye(3, 4), "".join(text.lower().replace("−", "-").split()).split(",")
    if len(parts) > 3 or len(text) > 200:
        return None
    for row, part in zip(rows, parts, strict=False):
        row[:] = 0.0
        for term in re.split("(?<=.)(?=[+-])", part if part[:1] in ("+", "-") else f"+{part}"):
            if not (found := _TERM.fullmatch(term)) or not (found[2] or found[4]):
                return None
            size = float(found[2] or 1) / float(found[3] or 1) / float(found[5] or 1)
            row["xyz".index(found[4]) if found[4] else 3] += -size if found[1] == "-" else size
    return rows[:, :3], rows[:, 3]


def operation_text(matrix: Floats, shift: Floats) -> str:
    parts = []
    for row, step in zip(matrix.tolist(), shift.tolist(), strict=True):
        sizes = [*(fraction_text(x, 5e-4, 15) for x in row), fraction_text(step)]
        terms = (
            f"+{size.removesuffix('1') if axis and size in ('1', '-1') else size}{axis}"
            for size, axis in zip(sizes, ("x", "y", "z", ""), strict=True)
            if size not in ("0", "-0")
        )
        parts.append("".join(terms).replace("+-", "-").removeprefix("+"))
    return ",".join(parts)
