"""Calls with nothing to do, which have the tape's kernels compiled for segments of both widths."""

import numpy as np

from ccmengine.clusters import Family, bloch_lanes
from ccmengine.core.arrays import Vector
from ccmengine.kernels import as_numbers, single_precision
from ccmengine.tape import passes
from ccmengine.tape.bloch_builder import sort_operands
from ccmengine.tape.bloch_passes import Changes, Values, bloch_adjoint, bloch_tangent
from ccmengine.tape.builder import Builder
from ccmengine.tape.common_sums import CommonSums
from ccmengine.tape.format import NARROW, WIDE, Segment
from ccmengine.tape.operators import Moves
from ccmengine.tape.packer import Packer, pack_sections


def _empty_segments() -> list[Segment]:
    return [
        Segment(np.zeros(1, sections), *(np.zeros(0, kind) for kind in rest))
        for sections, *rest in (NARROW, WIDE)
    ]


def compile_building(family: Family, moves: Moves) -> None:
    none, counts = np.zeros(0, np.int64), np.zeros(len(Segment._fields), np.int64)
    draft, numbers = Builder(family, moves).draft(none), np.zeros((3, 0), np.uint32)
    for segment in _empty_segments():
        pack_sections(draft, none, 0, 0, numbers, numbers[0], counts, segment)


def compile_lists() -> None:
    none = np.zeros(0, np.uint32)
    for segment in _empty_segments():
        Packer(1, 1, sorts=True).with_list(segment, none, none, none)


def compile_passes(like: Vector) -> None:
    """Compile the passes for this example's number type and lanes: with tangents for one lane, else a rough adjoint."""
    plain, dual = as_numbers(like), as_numbers(np.stack([like, like], axis=1), dual=True)
    rough, has_lanes = as_numbers(like.astype(single_precision(like.dtype))), like.shape[1] > 1
    for segment in _empty_segments():
        segment = segment._replace(operands=np.zeros(0, np.uint8))
        for one in (plain,) if has_lanes else (plain, dual):
            CommonSums(1).fill_in(one)
            passes.forward(segment, one, one, one, np.zeros((passes.SCRATCH_ROWS, 1), one.dtype), one)
        for one in (plain, rough) if has_lanes else (plain,):
            CommonSums(1).fill_in(one)
            CommonSums(1).pass_back(one)
            passes.adjoint(
                segment, one, one, one, one, np.zeros((passes.SCRATCH_ROWS, 1), one.dtype), one, one, one, one
            )


def compile_bloch_passes(like: Vector) -> None:
    """Compile the passes of Bloch waves for ground states with the number type of this example."""
    values = Values(*[as_numbers(like)] * len(Values._fields))
    width, kind = bloch_lanes(like.dtype)
    changes = Changes(*[as_numbers(np.ones((1, width), kind))] * len(Changes._fields))
    wide = dict.fromkeys(("operands", "rests", "rows"), np.zeros(0, np.int64))
    for segment in _empty_segments():
        sort_operands(segment.products, segment.couplings, wide["rows"], 0, segment.rows, wide["rows"])
        for loop in (bloch_tangent, bloch_adjoint):
            loop(segment._replace(**wide), False, values, changes)
