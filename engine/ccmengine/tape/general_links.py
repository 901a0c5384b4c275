"""The nodes of moves that the pair kernels do not cover, such as lowering two flips on one site.

Lowering a set D of flips turns exp(S) into W(D) exp(S), where W(D) sums, over all ways to split D into groups,
the product of each group's derivative of S. Fix one flip p of D, and count repeated flips as distinct. Sorting
the splits by the group P that holds p gives the recursion that these kernels write onto the tape:

    W(D) = sum over the subsets P of D that hold p of  (d/dz)^P S * W(D - P),        W(nothing) = 1.
"""

from ccmengine.clusters import (
    FLIPS,
    NO_SITE,
    SHARED,
    SITE,
    TAKEN,
    Catalogue,
    Grid,
    advance,
    amplitude_index,
    anchor_of_rest,
    empty_sum,
    key_of,
    locate,
    placed,
    restart,
    with_flips,
)
from ccmengine.core.arrays import Indices
from ccmengine.kernels import inlined, subroutine
from ccmengine.tape.buffers import Buffers, add_node, add_product
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import Moves

ZERO = -1  # in place of an operand
_ONE = 0
_DERIVATIVE, _MOMENT = 0, 1  # the two tables in the memo


@subroutine
def link_others(
    grid: Grid,
    two_s: Indices,
    catalogue: Catalogue,
    moves: Moves,
    core: Indices,
    buffers: Buffers,
    draft: Draft,
) -> None:
    """Add every move other than a pair move, wherever its W is not zero, to the section's links."""
    used, home = buffers.counts[0], grid.place[core[0, SITE], 0]
    for step in grid.reach[home, : grid.reach_count[home]]:
        near = core[0, SITE] + step
        # Other moves than far ones touch a site with flips or room. They are taken up at their first such end.
        if not (moves.lowers_far or buffers.sites[near].flips or buffers.sites[near].room):
            continue
        for end in moves.ends[moves.ends_of[grid.place[near, 0], 1] : moves.ends_of[grid.place[near, 0], 2]]:
            site, other = (near + end.step, near) if end.is_second else (near, near + end.step)
            if not 0 <= near + end.step < len(buffers.sites):
                continue
            move, first, second = moves.moves[end.move], buffers.sites[site], buffers.sites[other]
            if end.is_second and (moves.lowers_far or first.flips or first.room):
                continue
            raised, lowered = move.up0 + move.up1, move.down0 + move.down1
            if first.flips < move.up0 or second.flips < move.up1 or not raised + lowered:
                continue
            if first.flips + move.down0 > two_s[grid.place[site, 0]]:
                continue
            if second.flips + move.down1 > two_s[grid.place[other, 0]]:
                continue
            if not raised and lowered == 1 and not (first.room if move.down0 else second.room):
                continue
            _change_flips(core, site, other, -move.up0, -move.up1)
            operand = relative_moment(
                grid.tags, catalogue, core, site, other, move.down0, move.down1, buffers, draft
            )
            _change_flips(core, site, other, move.up0, move.up1)
            used.full |= used.links == len(buffers.links)
            if used.full:
                return
            if operand != ZERO:
                link = buffers.links[used.links]
                link.move, link.site, link.operand = end.move, site, operand
                used.links += 1


@inlined
def _change_flips(core: Indices, first: int, second: int, at_first: int, at_second: int) -> None:
    for position in range(len(core)):
        core[position, FLIPS] += at_first * (core[position, SITE] == first) + at_second * (
            core[position, SITE] == second
        )


@subroutine
def relative_moment(
    tags: Indices,
    catalogue: Catalogue,
    cluster: Indices,
    first: int,
    second: int,
    down0: int,
    down1: int,
    buffers: Buffers,
    draft: Draft,
) -> int:
    """The operand for coefficient `cluster` of W(D), where D is down0 flips at `first` and down1 at `second`."""
    count, total, _ = restart(cluster, tags)
    anchor = anchor_of_rest(cluster)
    if down0 + down1 == 0:
        return _ONE if anchor == NO_SITE else ZERO
    # A subset of D is numbered (flips at first) * width + (flips at second).
    width, subsets = down1 + 1, (down0 + 1) * (down1 + 1)
    # One flip needs only the whole cluster's coefficient; more need those of all its sub-clusters.
    start = count - 1 if down0 + down1 == 1 else 0
    memo = buffers.memo
    if (count - start) * subsets > len(memo):
        buffers.counts[0].full = True
        return ZERO
    if start:
        for position in range(len(cluster)):
            cluster[position, TAKEN] = cluster[position, FLIPS]
    else:
        total, anchor = empty_sum(), NO_SITE
    for number in range(start, count):
        if number > start:
            total, _, anchor = advance(cluster, tags, total, 0)
        row = (number - start) * subsets
        memo[row, _MOMENT] = _ONE if number == 0 else ZERO
        for subset in range(1, subsets):
            on_first, on_second = divmod(subset, width)
            extended = with_flips(with_flips(total, tags, first, on_first), tags, second, on_second)
            lowest = min(anchor, first if on_first else NO_SITE, second if on_second else NO_SITE)
            found = catalogue.table[locate(catalogue.table, key_of(extended, tags, lowest))].cluster
            operand = ZERO
            if found:
                multiple = _brought_down(cluster, first, on_first) * _brought_down(cluster, second, on_second)
                operand = placed(amplitude_index(catalogue.size, found, multiple), lowest)
                if on_first + on_second > 1:
                    begin = buffers.counts[0].products
                    add_product(draft, buffers.counts, placed(found, lowest), _ONE)
                    operand = add_node(draft, buffers.counts, begin, begin + 1, multiple)
            memo[row + subset, _DERIVATIVE] = operand
            # The pivot is taken from `first` for as long as there is one.
            needed = on_first < down0 or down0 == 0 if subset < subsets - 1 else number == count - 1
            if on_first + on_second > 1:
                operand = (
                    _sum_splits(cluster, number, subset, width, subsets, buffers, draft) if needed else ZERO
                )
            memo[row + subset, _MOMENT] = operand
    return memo[(count - start) * subsets - 1, _MOMENT]


@inlined
def _brought_down(cluster: Indices, site: int, derivatives: int) -> int:
    """(n + 1) ... (n + derivatives), for the n flips that the odometer has taken at the site."""
    taken, product = 0, 1
    for position in range(len(cluster)):
        taken += cluster[position, TAKEN] * (cluster[position, SITE] == site)
    for derivative in range(derivatives):
        product *= taken + derivative + 1
    return product


@subroutine
def _sum_splits(
    cluster: Indices, number: int, subset: int, width: int, subsets: int, buffers: Buffers, draft: Draft
) -> int:
    """Add the products of one step of the recursion: one subset of D, and the sub-cluster that is being visited."""
    begin = buffers.counts[0].products
    on_first, on_second = divmod(subset, width)
    for position in range(len(cluster)):
        cluster[position, SHARED] = 0
    share = 0
    while share >= 0:
        for with_first in range(min(on_first, 1), on_first + 1):
            for with_second in range(0 if on_first else 1, on_second + 1):
                chosen = with_first * width + with_second
                left = buffers.memo[share * subsets + chosen, _DERIVATIVE]
                right = buffers.memo[(number - share) * subsets + subset - chosen, _MOMENT]
                if left != ZERO and right != ZERO:
                    if on_first:
                        ways = _binomial(on_first - 1, with_first - 1) * _binomial(on_second, with_second)
                    else:
                        ways = _binomial(on_second - 1, with_second - 1)
                    for _ in range(ways):
                        add_product(draft, buffers.counts, left, right)
        share = _next_share(cluster, share)
    end = buffers.counts[0].products
    return add_node(draft, buffers.counts, begin, end, 1.0) if end > begin else ZERO


@inlined
def _next_share(cluster: Indices, share: int) -> int:
    """The number of the next sub-cluster within the one on the odometer, or -1 after the last."""
    place_value = 1
    for position in range(len(cluster)):
        if cluster[position, SHARED] < cluster[position, TAKEN]:
            cluster[position, SHARED] += 1
            return share + place_value
        share -= cluster[position, SHARED] * place_value
        cluster[position, SHARED] = 0
        place_value *= cluster[position, FLIPS] + 1
    return -1


@inlined
def _binomial(n: int, k: int) -> int:
    ways = 1
    for chosen in range(k):
        ways = ways * (n - chosen) // (chosen + 1)
    return ways
