"""Linking a core to every move that is not a pair move."""

from ccmengine.clusters import (
    FLIPS,
    NO_SITE,
    SITE,
    Catalogue,
    Grid,
    Rules,
    amplitude_index,
    empty_sum,
    key_of,
    locate,
    placed,
    with_flips,
)
from ccmengine.core.arrays import Indices, Record
from ccmengine.kernels import inlined, subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.couplings import couple
from ccmengine.tape.format import Draft
from ccmengine.tape.moments import ZERO, moment
from ccmengine.tape.operators import FAR, NEAR, ON_CORE, Moves


@subroutine
def link_others(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    core: Indices,
    copies: float,
    buffers: Buffers,
    draft: Draft,
) -> None:
    """Add the nodes and the couplings of each move, wherever its W is not zero."""
    used, home = buffers.counts[0], grid.place[core[0, SITE], 0]
    has_far = False
    for basis in range(len(moves.moves_of)):
        has_far |= moves.moves_of[basis, FAR, 1] > 0
    near_stop = len(core) + used.near
    for turn in range(near_stop + has_far * grid.reach_count[home]):
        if turn < len(core):
            site = core[turn, SITE]
            first, last = ON_CORE, ON_CORE if buffers.sites[site].room else NEAR
        elif turn < near_stop:
            site, first, last = buffers.near[turn - len(core)], NEAR, NEAR
        else:
            site, first, last = core[0, SITE] + grid.reach[home, turn - near_stop], FAR, FAR
        for place in range(first, last + 1):
            bounds = moves.moves_of[grid.place[site, 0], place]
            for number in range(bounds[0], bounds[1]):
                move = moves.moves[number]
                if not _can_act(moves, move, site, buffers.flips_at):
                    continue
                lowered = moves.flips[move.lowered : move.stop]
                if len(lowered) == 1:
                    operand = _one_lowered(grid, catalogue, moves, move, site, core)
                else:
                    left = _without_raised(moves, move, site, core)
                    operand = moment(grid, rules, catalogue, core, site, lowered, left, buffers, draft)
                if used.full:
                    return
                if operand != ZERO:
                    couple(moves, number, site, operand, copies, buffers, draft)


@inlined
def _can_act(moves: Moves, move: Record, origin: int, flips_at: Indices) -> bool:
    for at in range(move.raised, move.stop):
        excess = flips_at[origin + moves.flips[at].guard] - moves.flips[at].bound
        if excess < 0 if at < move.lowered else excess > 0:
            return False
    return True


@inlined
def _left_at(moves: Moves, move: Record, origin: int, core: Indices, position: int) -> int:
    """The flips at one site of the core that the move has not raised."""
    flips = core[position, FLIPS]
    for at in range(move.raised, move.lowered):
        flips -= origin + moves.flips[at].step == core[position, SITE]
    return flips


@inlined
def _without_raised(moves: Moves, move: Record, origin: int, core: Indices) -> int:
    """The number of the sub-cluster that is left."""
    number, place_value = 0, 1
    for position in range(len(core)):
        number += place_value * _left_at(moves, move, origin, core, position)
        place_value *= core[position, FLIPS] + 1
    return number


@inlined
def _one_lowered(
    grid: Grid, catalogue: Catalogue, moves: Moves, move: Record, origin: int, core: Indices
) -> int:
    """W is then one amplitude, which needs no list of sub-clusters."""
    site = origin + moves.flips[move.lowered].step
    total, anchor, multiple = with_flips(empty_sum(), grid.tags, site, 1), site, 1
    for position in range(len(core)):
        flips, here = _left_at(moves, move, origin, core, position), core[position, SITE]
        total, anchor = with_flips(total, grid.tags, here, flips), min(anchor, here if flips else NO_SITE)
        multiple += flips * (here == site)
    found = catalogue.table[locate(catalogue.table, key_of(total, grid.tags, anchor))].cluster
    return placed(amplitude_index(catalogue.size, found, multiple), anchor) if found else ZERO
