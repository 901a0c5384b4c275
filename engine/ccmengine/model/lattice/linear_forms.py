"""Linear combinations as a model file would have them."""

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from ccmengine.core.arrays import Vector
from ccmengine.model.expressions import Expression

_NO_LENGTH = 1e-5


def reduced_rows(rows: Vector) -> Vector:
    """A basis of their span in which each row leads with a 1, where the others have 0."""
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    basis = basis[sizes > _NO_LENGTH]
    for n in range(len(basis)):
        column = int(np.argmax(np.abs(basis[n:]).max(axis=0) > 1e-3))
        best = n + int(np.abs(basis[n:, column]).argmax())
        basis[[n, best]] = basis[[best, n]]
        row = basis[n] / basis[n, column]
        basis -= np.outer(basis[:, column], row)
        basis[n] = row
    return np.array([[exact_number(x, 1e-5) for x in row] for row in basis]).reshape(-1, rows.shape[1])


def exact_number(number: float, tolerance: float = 1e-8) -> float:
    """The square root of a simple fraction, if the number is all but one."""
    root = float(np.sign(number) * float(Fraction(number**2).limit_denominator(36)) ** 0.5)
    return root + 0.0 if abs(root - number) < tolerance else float(number)


def fraction_text(number: float, tolerance: float = 1e-7, digits: int = 7) -> str:
    """A simple fraction if the number is all but one, and otherwise decimals."""
    fraction = Fraction(number).limit_denominator(24)
    return (
        str(fraction)
        if abs(fraction - number) < tolerance
        else f"{number:.{digits}f}".rstrip("0").rstrip(".")
    )


def sum_text(terms: Sequence[tuple[float, str]], spell: Callable[[float], str] = repr) -> Expression:
    """Of numbers times texts. It is a number if no text is left."""
    sizes = {text: exact_number(sum(x for x, own in terms if own == text)) for _, text in terms}
    if not any(size and text for text, size in sizes.items()):
        return sizes.get("", 0.0)
    words = (
        f"{'-' if x < 0 else '+'} "
        + (text if text and abs(x) == 1 else f"{spell(abs(x))}*{text}".rstrip("*"))
        for text, x in sizes.items()
        if x
    )
    text = " ".join(words)
    return text[2:] if text[0] == "+" else f"-{text[2:]}"
