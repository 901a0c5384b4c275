"""Couplings of a section: the factor f of each linked term, split by the spectator's flips that change it."""

from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import inlined, subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import READS, Moves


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
def couple(
    moves: Moves, number: int, origin: int, operand: int, copies: float, buffers: Buffers, draft: Draft
) -> None:
    """Add the W of one move at one place to the slots. Each slot takes, from each read, its value or a difference.

    The slot for the choice `added` counts once the spectator has that many flips on each of the sites that are read.
    """
    move, added, sites = moves.moves[number], buffers.added, buffers.sites
    for term in range(move.begin, move.end):
        reads, part, read = moves.reads[term], moves.terms[term].part, 0
        while read < READS:
            value, flips = copies * moves.terms[term].coefficient, 0
            for at in range(READS):
                if reads[at, 1]:
                    values, own = moves.factors[reads[at, 1]], sites[origin + reads[at, 0]].flips + added[at]
                    value *= values[own] - values[own - 1] if added[at] else values[own]
                    flips += added[at]
            if value != 0.0 and flips <= buffers.counts[0].flips_left:
                slot = _slot(buffers, origin, reads) if flips else 0
                add_coupling(draft, buffers.counts, slot, part, operand, value)
            read = 0
            while read < READS and not (reads[read, 1] and added[read] < sites[origin + reads[read, 0]].room):
                added[read], read = 0, read + 1
            if read < READS:
                added[read] += 1


@subroutine
def _slot(buffers: Buffers, origin: int, reads: Indices) -> int:
    chosen, count = buffers.chosen, 0
    for at in range(READS):
        if buffers.added[at]:
            chosen[count, 0], chosen[count, 1] = origin + reads[at, 0], buffers.added[at] - 1
            count += 1
    if count == 1:
        return _site_slot(buffers, chosen[0, 0]) + chosen[0, 1]
    if count == 2:
        return _pair_slot(buffers, chosen[0, 0], chosen[1, 0], chosen[0, 1], chosen[1, 1])
    chosen[3, 0], chosen[3, 1] = chosen[count - 1, 0], chosen[count - 1, 1]
    return _joint_slot(buffers, count)


@inlined
def _joint_slot(buffers: Buffers, count: int) -> int:
    """For three or four flips. It is listed at each of their sites, and found again at the first."""
    used, chosen, joints = buffers.counts[0], buffers.chosen, buffers.joints
    index = buffers.sites[chosen[0, 0]].joint
    while index:
        is_same = True
        for at in range(READS):
            is_same &= joints[index].sites[at] == chosen[at, 0] and joints[index].flips[at] == chosen[at, 1]
        if is_same:
            return joints[index].slot
        index = joints[index].next
    if used.joints + count > len(joints):
        used.full = True
        return 0
    for own in range(count):
        joint, state = joints[used.joints], buffers.sites[chosen[own, 0]]
        for at in range(READS):
            joint.sites[at], joint.flips[at] = chosen[at, 0], chosen[at, 1]
        joint.own_flip, joint.slot, joint.next = chosen[own, 1], used.slots, state.joint
        state.joint = used.joints
        used.joints += 1
    used.slots += 1
    return used.slots - 1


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
