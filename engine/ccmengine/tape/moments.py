"""Nodes for any set D of lowered flips. Pair moves, which are most of the tape, have a quicker way of their own.

Lowering D turns exp(S) into W(D) exp(S). The moment W(D) sums, over all ways to split D into groups, the product
of each group's derivative of S. Fix one flip p of D, and count repeated flips as distinct. Sorting the splits by the
group P that holds p gives the recursion that these kernels write onto the tape:

    W(D) = sum over the subsets P of D that hold p of  (d/dz)^P S * W(D - P),        W(nothing) = 1.

Only the coefficients that are asked for are made, and each once for a core. So the terms of a plaquette share theirs.
A sub-cluster of the core goes by its number on the odometer, and a subset of D by a mask with a bit for each flip.
"""

import numpy as np

from ccmengine.clusters.catalogue import Catalogue, amplitude_index
from ccmengine.clusters.configurations import is_allowed
from ccmengine.clusters.grid import NO_SITE, Grid, empty_sum, key_of, locate, placed, with_flips
from ccmengine.clusters.splits import CHARGE, FLIPS, SITE
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels.compiling import inlined, subroutine
from ccmengine.tape.buffers import Buffers, add_node, add_product
from ccmengine.tape.format import Draft

ZERO, _UNKNOWN, ONE = -1, -2, 0  # in place of an operand
_MIX = np.uint64(0x9E3779B97F4A7C15)


@subroutine
def moment(
    catalogue: Catalogue, origin: int, lowered: Records, number: int, buffers: Buffers, draft: Draft
) -> int:
    """The operand for one coefficient of W(D), where D is the `lowered` flips of a move at `origin`.

    Unless `number` is 0, the core's sub-clusters must have been listed.
    """
    used, frames, parts, pending = buffers.counts[0], buffers.frames, buffers.subclusters, buffers.unsorted
    if not len(lowered):
        return ZERO if number else ONE
    count = used.subclusters if number else 1
    depth, held, mask, wanted = -1, 0, (1 << len(lowered)) - 1, number
    while not used.full:
        # The coefficient `wanted` of the subset `mask` is needed, by the frame at `depth` or else by the caller.
        if not mask:
            right = ZERO if wanted else ONE
        elif mask & mask - 1:
            known = _memo(catalogue.grid, origin, lowered, mask, wanted, buffers)
            right = known.value if known.stamp == used.section else _UNKNOWN
        else:
            right = _derivative(catalogue, origin, lowered, mask, wanted, buffers, draft)
        if right == _UNKNOWN:
            depth += 1
            frame = frames[depth]
            frame.mask, frame.number, frame.first = mask, wanted, held
            rest = mask & mask - 1
            frame.at, frame.stop, frame.others = 0, 0, rest - 1 & rest
            left = _derivative(catalogue, origin, lowered, mask, wanted, buffers, draft)
            held = _hold(buffers, held, left, ONE)
        elif depth < 0:
            return right
        else:
            frame = frames[depth]
            held = _hold(buffers, held, buffers.derivatives[frame.at].operand, right)
            frame.at += 1

        frame, mask = frames[depth], -1
        whole = parts[frame.number].digits | used.guard_bits
        while mask < 0 and not used.full:
            if frame.at < frame.stop:
                derivative = buffers.derivatives[frame.at]
                if derivative.number > frame.number:
                    frame.at = frame.stop
                elif (whole - derivative.digits) & used.guard_bits == used.guard_bits:
                    mask, wanted = frame.mask - frame.group, frame.number - derivative.number
                else:
                    frame.at += 1
            elif frame.others >= 0:
                rest = frame.mask & frame.mask - 1
                frame.group = frame.mask - rest + frame.others
                frame.others = (frame.others - 1) & rest if frame.others else -1
                frame.at, frame.stop = _derivatives(
                    catalogue, origin, lowered, frame.group, count, buffers, draft
                )
            else:
                mask, wanted, depth = frame.mask, frame.number, depth - 1
                known = _memo(catalogue.grid, origin, lowered, mask, wanted, buffers)
                _keep(known, _summed(pending[frame.first : held], buffers, draft), 0, buffers)
                held = frame.first
    return ZERO


@inlined
def _hold(buffers: Buffers, held: int, left: int, right: int) -> int:
    """Keep a product until its node is complete, as a node's products lie together. Returns how many wait."""
    buffers.unsorted[held].left, buffers.unsorted[held].right = left, right
    buffers.counts[0].full |= held + 1 == len(buffers.unsorted)
    return held + (left != ZERO and right != ZERO)


@inlined
def _summed(products: Records, buffers: Buffers, draft: Draft) -> int:
    """The operand for the sum of these products, which is a new node unless it is trivial."""
    if not len(products):
        return ZERO
    if len(products) == 1 and products[0].right == ONE:
        return products[0].left
    begin = buffers.counts[0].products
    for product in products:
        add_product(draft, buffers.counts, product.left, product.right)
    return add_node(draft, buffers.counts, begin, begin + len(products), 1.0)


@inlined
def _memo(grid: Grid, origin: int, lowered: Records, mask: int, number: int, buffers: Buffers) -> Record:
    """The entry for a subset and a number. If it lacks this section's stamp, it is vacant and holds only the key."""
    (low, high), memo, last = empty_sum(), buffers.memo, np.uint64(len(buffers.memo) - 1)
    for flip in range(len(lowered)):
        low, high = with_flips((low, high), grid.tags, origin + lowered[flip].step, mask >> flip & 1)
    at = (low + np.uint64(number)) * _MIX >> np.uint64(32) & last
    while memo[at].stamp == buffers.counts[0].section:
        if memo[at].low == low and memo[at].high == high and memo[at].number == number:
            return memo[at]
        at = (at + np.uint64(1)) & last
    memo[at].low, memo[at].high, memo[at].number = low, high, number
    return memo[at]


@inlined
def _keep(entry: Record, value: int, stop: int, buffers: Buffers) -> None:
    """Fill in an entry of the memo, for this section."""
    used = buffers.counts[0]
    entry.stamp, entry.value, entry.stop = used.section, value, stop
    used.memos += 1
    used.full |= 2 * used.memos > len(buffers.memo)


@subroutine
def _derivatives(
    catalogue: Catalogue, origin: int, lowered: Records, mask: int, count: int, buffers: Buffers, draft: Draft
) -> tuple[int, int]:
    """The bounds of a list of those of the first `count` coefficients of one derivative of S that are not zero."""
    grid, rules = catalogue.grid, catalogue.rules
    used, known = buffers.counts[0], _memo(grid, origin, lowered, mask, -count, buffers)
    if known.stamp != used.section:
        first, charge = used.derivatives, 0
        used.full |= first + count > len(buffers.derivatives)
        for flip in range(len(lowered)):
            charge += (mask >> flip & 1) * rules.charges[grid.place[origin + lowered[flip].step, 0]]
        for number in range(0 if used.full else count):
            part = buffers.subclusters[number]
            if is_allowed(rules, charge + part.charge):
                operand = _derivative(catalogue, origin, lowered, mask, number, buffers, draft)
                if operand != ZERO:
                    entry = buffers.derivatives[used.derivatives]
                    entry.number, entry.digits, entry.operand = number, part.digits, operand
                    used.derivatives += 1
        _keep(known, first, used.derivatives, buffers)
    return known.value, known.stop


@subroutine
def _derivative(
    catalogue: Catalogue, origin: int, lowered: Records, mask: int, part: int, buffers: Buffers, draft: Draft
) -> int:
    """The operand for the coefficient of the sub-cluster numbered `part` in the derivative of S by a subset of D."""
    tags, own = catalogue.grid.tags, buffers.subclusters[part]
    total, anchor, multiple, last, flips = (own.low, own.high), own.anchor, 1, NO_SITE, 0
    for flip in range(len(lowered)):
        if mask >> flip & 1:
            site = origin + lowered[flip].step
            if site != last:
                flips = _flips_in(buffers, own.digits, site) if buffers.flips_at[site] else 0
            total, anchor, last = with_flips(total, tags, site, 1), min(anchor, site), site
            flips += 1
            multiple *= flips
    found = catalogue.table[locate(catalogue.table, key_of(total, tags, anchor))].cluster
    if not found:
        return ZERO
    if multiple <= buffers.counts[0].most_flips:
        return placed(amplitude_index(catalogue.size, found, multiple), anchor)
    begin = buffers.counts[0].products
    add_product(draft, buffers.counts, placed(found, anchor), ONE)
    return add_node(draft, buffers.counts, begin, begin + 1, multiple)


@inlined
def _digit_width(flips: int) -> int:
    """The bits that hold up to this many flips, and a guard bit above them."""
    width = 2
    while flips >> width - 1:
        width += 1
    return width


@inlined
def _flips_in(buffers: Buffers, digits: int, site: int) -> int:
    """A sub-cluster's flips on a site of the core."""
    return (digits >> buffers.sites[site].digit) & ((1 << _digit_width(buffers.flips_at[site])) - 1)


@subroutine
def list_subclusters(grid: Grid, core: Indices, buffers: Buffers) -> None:
    """List the core's sub-clusters, unless that is done.

    One lies within another if subtracting its digits borrows from no guard bit.
    """
    used, parts = buffers.counts[0], buffers.subclusters
    if not used.subclusters:
        count, shift, used.guard_bits = 1, 0, 0
        for position in range(len(core)):
            site, flips = core[position, SITE], core[position, FLIPS]
            used.full |= count * (flips + 1) > len(parts)
            if used.full:
                return
            for number in range(count, count * (flips + 1)):
                part, smaller = parts[number], parts[number - count]
                part.low, part.high = with_flips((smaller.low, smaller.high), grid.tags, site, 1)
                part.anchor, part.digits = min(smaller.anchor, site), smaller.digits + (1 << shift)
                part.charge = smaller.charge + core[position, CHARGE]
            buffers.sites[site].digit = shift
            count, shift = count * (flips + 1), shift + _digit_width(flips)
            used.guard_bits |= 1 << shift - 1
        used.subclusters = count
