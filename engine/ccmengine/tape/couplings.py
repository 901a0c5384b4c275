"""Couplings of a section: the factor f of each linked term, split by the spectator's flips that change it."""

from ccmengine.core.arrays import Records
from ccmengine.kernels import inlined, subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import Moves


@inlined
def add_coupling(
    draft: Draft, counts: Records, slot: int, part: int, operand: int, coefficient: float
) -> None:
    used = counts[0]
    if used.couplings == len(draft.couplings):
        used.full = True
    elif coefficient != 0.0:
        coupling = draft.couplings[used.couplings]
        coupling.slot, coupling.part = slot, part
        coupling.operand, coupling.coefficient = operand, coefficient
        used.couplings += 1


@subroutine
def couple(moves: Moves, copies: float, buffers: Buffers, draft: Draft) -> None:
    """Add a node to the slots of one term, whose factor is f = g(n) h(n') in the flips n and n' at its two ends.

    Each slot takes g or one of its differences in n, times h or one of its differences.
    """
    for link in buffers.links[: buffers.counts[0].links]:
        move = moves.moves[link.move]
        site, other = link.site, link.site + move.step
        first, second = buffers.sites[site], buffers.sites[other]
        for term in range(move.begin, move.end):
            g, h = moves.factors[term, 0, first.flips :], moves.factors[term, 1, second.flips :]
            for i in range(first.room + 1):
                for j in range(second.room + 1):
                    value = (g[i] - g[i - 1] if i else g[0]) * (h[j] - h[j - 1] if j else h[0])
                    if value == 0.0 or i + j > buffers.counts[0].flips_left:
                        continue
                    if i and j:
                        slot = _pair_slot(buffers, site, other, i - 1, j - 1)
                    else:
                        slot = _site_slot(buffers, site if i else other) + i + j - 1 if i + j else 0
                    value *= copies * moves.terms[term].coefficient
                    add_coupling(draft, buffers.counts, slot, moves.terms[term].part, link.operand, value)


@inlined
def _site_slot(buffers: Buffers, site: int) -> int:
    state, used = buffers.sites[site], buffers.counts[0]
    if not state.slot:
        state.slot = used.slots
        used.slots += state.room
    return state.slot


@inlined
def _pair_slot(buffers: Buffers, site: int, other: int, own_flip: int, other_flip: int) -> int:
    used = buffers.counts[0]
    index = buffers.sites[site].partner
    while index and buffers.partners[index].site != other:
        index = buffers.partners[index].next
    if not index:
        if used.partners + 2 > len(buffers.partners):
            used.full = True
            return 0
        index, stride = used.partners, buffers.sites[other].room
        for side in range(2):
            partner, state = buffers.partners[index + side], buffers.sites[other if side else site]
            partner.site, partner.slot = site if side else other, used.slots
            partner.own_stride, partner.stride = 1 if side else stride, stride if side else 1
            partner.next, state.partner = state.partner, index + side
        used.partners += 2
        used.slots += stride * buffers.sites[site].room
    partner = buffers.partners[index]
    return partner.slot + own_flip * partner.own_stride + other_flip * partner.stride
