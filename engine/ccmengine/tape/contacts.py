"""Contact terms as a step of a section, for tapes on which W_0 changes with a term's place."""

from ccmengine.clusters import SITE, Catalogue, Grid, placed
from ccmengine.core.arrays import Indices
from ccmengine.kernels import subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.couplings import add_coupling
from ccmengine.tape.format import Draft
from ccmengine.tape.general_links import ZERO, relative_moment
from ccmengine.tape.operators import Moves
from ccmengine.tape.spectators import Walk, add_step


@subroutine
def add_contacts(
    grid: Grid,
    catalogue: Catalogue,
    moves: Moves,
    index: int,
    core: Indices,
    copies: float,
    buffers: Buffers,
    walk: Walk,
    draft: Draft,
) -> None:
    """Row I gains c_I times the sum of (f(I) - f(0)) W_0. This must be the section's first step."""
    used = buffers.counts[0]
    walk.slots[0] = slot = used.slots
    used.slots += 1
    for position in range(len(core)):
        near = core[position, SITE]
        for end in moves.ends[moves.ends_of[grid.place[near, 0], 0] : moves.ends_of[grid.place[near, 0], 2]]:
            site, other = (near + end.step, near) if end.is_second else (near, near + end.step)
            move, first, second = moves.moves[end.move], buffers.sites[site].flips, buffers.sites[other].flips
            if move.up0 or move.up1 or (end.is_second and first):
                continue
            operand = relative_moment(
                grid.tags, catalogue, core[:0], site, other, move.down0, move.down1, buffers, draft
            )
            for term in range(move.begin, move.begin if operand == ZERO else move.end):
                g, h = moves.factors[term, 0], moves.factors[term, 1]
                value = copies * moves.terms[term].coefficient * (g[first] * h[second] - g[0] * h[0])
                add_coupling(draft, buffers.counts, slot, moves.terms[term].part, operand, value)
    row = placed(index, core[0, SITE])
    add_step(draft, buffers.counts, row, row, 1, walk.slots, 0, 1)  # level 1 of the stack is still zero
