"""Flags, which carry the meaning of a note. Code acts on the flags, so that a note can be reworded freely."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class Flag(StrEnum):
    """The values are stored in run directories, so they never change."""

    # Of a point.
    NEAR_FOLD = "near-fold"
    GAP_INCOMPLETE = "gap-incomplete"
    GAP_COMPLEX = "gap-complex"
    GAP_NEGATIVE = "gap-negative"
    GAP_ELSEWHERE = "gap-elsewhere"
    FLAT_MINIMUM = "flat-minimum"
    # Of an extrapolation.
    DOUBTFUL = "doubtful"
    NO_ORDER = "no-order"
    FREE_ANGLE = "free-angle"


class Remark(NamedTuple):
    """One clause of a note, with a flag if any code must act on it, and any columns whose values it voids."""

    text: str
    flag: Flag | None = None
    columns: tuple[str, ...] = ()


def note_text(remarks: Iterable[Remark]) -> str:
    return "; ".join(remark.text for remark in remarks)


def flags_of(remarks: Iterable[Remark]) -> tuple[Flag, ...]:
    return tuple(dict.fromkeys(remark.flag for remark in remarks if remark.flag))
