"""Nodes for moves that lower one flip on each of two sites, which are most of the tape.

In the paper's notation such a node is a coefficient of W = G_kl + F_k F_l.
"""

import numpy as np

from ccmengine.clusters import (
    SITE,
    Catalogue,
    Grid,
    Rules,
    advance,
    amplitude_index,
    anchor_of_rest,
    difference,
    empty_sum,
    extension_step,
    is_allowed,
    key_of,
    locate,
    placed,
    restart,
    with_flips,
)
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels import inlined, prefetch, subroutine
from ccmengine.tape.buffers import PLAIN, ROLES, SATURATED, SPECIAL, Buffers, add_node, request
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import Moves
from ccmengine.tape.sums import NO_SUM, sum_home, sum_operand

_FEWEST_BONDS = 3  # of one kind at a site, for sums to shorten the tape: on a chain they do not


@subroutine
def link_pairs(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    core: Indices,
    buffers: Buffers,
    draft: Draft,
) -> None:
    """Start the section's list of links with the pair moves, and give each its node."""
    found = _list_unsplit(grid, rules, catalogue, moves, core, buffers)
    found = _list_splits(grid, rules, catalogue, moves, core, buffers, draft, found)
    used = buffers.counts[0]
    used.full |= used.products + found > len(draft.products)
    links = buffers.links[: used.links]
    # A counting sort by link, in which `operand` holds first the count and then the place to write.
    for link in links:
        buffers.buckets[link.bucket] = 0
        used.products += link.operand
        link.operand = used.products - link.operand
    if used.full:
        return
    for product in buffers.unsorted[:found]:
        link = links[product.link]
        target = draft.products[np.uint64(link.operand)]
        target.left, target.right = product.left, product.right
        link.operand += 1
    begin = used.products - found
    for link in links:
        end = link.operand
        link.operand, begin = add_node(draft, buffers.counts, begin, end, 1.0), end


@inlined
def _list_product(
    buffers: Buffers, moves: Moves, site: int, end: Record, left: int, right: int, found: int
) -> int:
    """File a product under the move that has `end` at `site`. Returns the new number of products."""
    own, other = buffers.sites[np.uint64(site)], buffers.sites[np.uint64(site + end.step)]
    first = site + end.step * end.is_second
    # Where no spectator can come, only the kind of bond matters, and one node serves many places.
    if own.room | other.room:
        bucket = np.uint64(first * moves.pair_count + end.move)
    else:
        flips = own.flips * moves.factors.shape[1] + other.flips
        bucket = np.uint64((len(buffers.sites) + 2 * flips) * moves.pair_count + end.kind)
    used = buffers.counts[0]
    if found == len(buffers.unsorted) or used.links == len(buffers.links):
        used.full = True
        return found
    if not buffers.buckets[bucket]:
        link = buffers.links[used.links]
        link.move, link.site, link.operand, link.bucket = end.move, first, 0, bucket
        used.links += 1
        buffers.buckets[bucket] = used.links
    index = np.uint64(buffers.buckets[bucket] - 1)
    buffers.links[index].operand += 1
    product = buffers.unsorted[np.uint64(found)]
    product.link, product.left, product.right = index, left, right
    return found + 1


@subroutine
def _list_unsplit(
    grid: Grid, rules: Rules, catalogue: Catalogue, moves: Moves, core: Indices, buffers: Buffers
) -> int:
    """G_kl, and the terms of F_k F_l in which one amplitude holds the whole core."""
    tags, table, found = grid.tags, catalogue.table, 0
    _, whole, _ = restart(core, tags)
    for site in buffers.near[: buffers.counts[0].near]:
        basis, anchor = grid.place[site, 0], min(core[0, SITE], site)
        with_site, multiple = with_flips(whole, tags, site, 1), buffers.sites[site].flips + 1
        alone = table[locate(table, key_of(with_site, tags, anchor))].cluster
        for end in moves.ends[moves.ends_of[basis, 0] : moves.ends_of[basis, 1]]:
            other = site + end.step
            other_basis, other_flips = grid.place[other, 0], buffers.sites[other].flips
            if alone and catalogue.singles[other_basis] and buffers.sites[other].role != SATURATED:
                left = placed(amplitude_index(catalogue.size, alone, multiple), anchor)
                right = placed(catalogue.singles[other_basis], other)
                found = _list_product(buffers, moves, site, end, left, right, found)
            if buffers.sites[other].room and not end.is_second:
                key = key_of(with_flips(with_site, tags, other, 1), tags, min(anchor, other))
                both = table[locate(table, key)].cluster
                if both:
                    left = placed(amplitude_index(catalogue.size, both, multiple), min(anchor, other))
                    right = amplitude_index(catalogue.size, 0, other_flips + 1)
                    found = _list_product(buffers, moves, site, end, left, right, found)
    return found


@subroutine
def _list_splits(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    core: Indices,
    buffers: Buffers,
    draft: Draft,
    found: int,
) -> int:
    """The terms of F_k F_l that share the core out. Splits go in batches, so that their look-ups overlap."""
    tags, table, batch = grid.tags, catalogue.stubs, buffers.batch
    count, whole, whole_charge = restart(core, tags)
    part, charge, waiting = empty_sum(), 0, 0
    for number in range(1, (count + 1) // 2):
        part, charge, anchor = advance(core, tags, part, charge)
        if _can_extend(rules, charge) and _can_extend(rules, whole_charge - charge):
            request(table, batch, waiting, key_of(part, tags, anchor), anchor)
            anchor = anchor_of_rest(core)
            request(table, batch, waiting + 1, key_of(difference(whole, part), tags, anchor), anchor)
            batch[np.uint64(waiting)].is_half = 2 * number == count - 1
            waiting += 2
        if waiting == len(batch) or number == (count - 1) // 2:
            found, waiting = (
                _match_extensions(grid, rules, catalogue, moves, buffers, draft, waiting, found),
                0,
            )
    return found


@subroutine
def _match_extensions(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    buffers: Buffers,
    draft: Draft,
    waiting: int,
    found: int,
) -> int:
    """For each split in the batch, find the moves that join an extension of one share to one of the other."""
    table, extensions, sites, batch = catalogue.stubs, catalogue.extensions, buffers.sites, buffers.batch
    for share in batch[:waiting]:
        share.entry = locate(table, (share.low, share.high))
        begin = table[np.uint64(share.entry)].extension_start
        for ahead in range(3):
            prefetch(extensions, begin + 4 * ahead)
    stamp, first_sum = buffers.counts[0].stamp, (moves.factors.shape[1] - 1) * catalogue.size
    # With free charges, one stub has extensions that vary with a Bloch wave and others that do not.
    has_sums = not (draft.keeps_places and rules.max_charge and rules.grows_freely)
    for index in range(0, waiting, 2):
        first, second = batch[np.uint64(index)], batch[np.uint64(index + 1)]
        swap = table[np.uint64(first.entry)].extension_count > table[np.uint64(second.entry)].extension_count
        if draft.keeps_places and rules.max_charge:  # sums are then of amplitudes that do not vary
            first_varies = _varies(catalogue, table[np.uint64(first.entry)])
            if first_varies != _varies(catalogue, table[np.uint64(second.entry)]):
                swap = not first_varies
        short, long = batch[np.uint64(index + swap)], batch[np.uint64(index + 1 - swap)]
        stamp += ROLES
        entry = table[np.uint64(long.entry)]
        for at in range(
            np.uint64(entry.extension_start), np.uint64(entry.extension_start + entry.extension_count)
        ):
            site = long.place + extension_step(catalogue.steps, entry, extensions[at].site)
            state, anchor = sites[np.uint64(site)], min(long.place, site)
            state.stamp = stamp + state.role
            state.amplitude, state.tag = placed(extensions[at].amplitude, anchor), extensions[at].tag
            if draft.keeps_places and state.tag & np.uint64(1):
                state.tag *= grid.tags[anchor, 0]
        entry, listed = table[np.uint64(short.entry)], 0
        for at in range(
            np.uint64(entry.extension_start), np.uint64(entry.extension_start + entry.extension_count)
        ):
            site = short.place + extension_step(catalogue.steps, entry, extensions[at].site)
            left = placed(extensions[at].amplitude, min(short.place, site))
            basis = np.uint64(grid.place[np.uint64(site), 0])
            begin, last = np.uint64(moves.ends_of[basis, 0]), np.uint64(moves.ends_of[basis, 1])
            while begin < last:
                listed += _list_join(moves.ends, buffers, listed, site, left, begin, stamp)
                begin = np.uint64(moves.ends[begin].kind_stop)
                if listed == len(buffers.joins):
                    found = _join(
                        moves, buffers, draft, first_sum, listed, stamp, first.is_half, has_sums, found
                    )
                    listed = 0
        found = _join(moves, buffers, draft, first_sum, listed, stamp, first.is_half, has_sums, found)
    buffers.counts[0].stamp = stamp
    return found


@inlined
def _all_ones_if_equal(first: int, second: int) -> int:
    """For numbers that are not negative. The compiler would turn a comparison into a branch, often mispredicted."""
    return (first ^ second) - 1 >> 63


@inlined
def _list_join(
    ends: Records, buffers: Buffers, listed: int, site: int, left: int, begin: np.uint64, stamp: int
) -> int:
    """Note which bonds of one kind reach a stamped site, and start to fetch their sum. Returns 1 if any does."""
    tag, plain, specials = np.uint64(0), np.int64(0), 0
    for at in range(begin, np.uint64(ends[begin].kind_stop)):
        other = buffers.sites[np.uint64(site + ends[at].step)]
        is_plain = _all_ones_if_equal(other.stamp, stamp + PLAIN)
        tag += other.tag & np.uint64(is_plain)
        plain = max(plain, np.int64(at) + 1 & is_plain)
        specials -= _all_ones_if_equal(other.stamp, stamp + SPECIAL)
    join = buffers.joins[np.uint64(listed)]
    join.tag, join.site, join.left, join.begin = tag, site, left, begin
    join.plain, join.specials = plain - 1, specials
    prefetch(buffers.sums, sum_home(tag))
    return (plain + specials > 0) & (buffers.sites[np.uint64(site)].role != SATURATED)


@subroutine
def _join(
    moves: Moves,
    buffers: Buffers,
    draft: Draft,
    first_sum: int,
    listed: int,
    stamp: int,
    is_half: int,
    has_sums: bool,
    found: int,
) -> int:
    """File the products of each listed extension with the stamped ones on its neighbours."""
    sites, ends = buffers.sites, moves.ends
    for join in buffers.joins[:listed]:
        site, left, begin, right = join.site, join.left, np.uint64(join.begin), NO_SUM
        stop = np.uint64(ends[begin].kind_stop)
        can_sum = has_sums and not (sites[np.uint64(site)].room | is_half)
        if can_sum and join.tag and stop - begin >= _FEWEST_BONDS:
            right = sum_operand(buffers, draft.summands, first_sum, join.tag, site, ends, begin, stamp)
            if right != NO_SUM:
                found = _list_product(buffers, moves, site, ends[np.uint64(join.plain)], left, right, found)
        if join.specials or right == NO_SUM:
            lowest = stamp + (PLAIN if right == NO_SUM else SPECIAL)
            for at in range(begin, stop):
                other = sites[np.uint64(site + ends[at].step)]
                # Two equal halves give the same term in either order.
                if lowest <= other.stamp <= stamp + SPECIAL and not is_half & ends[at].is_second:
                    found = _list_product(buffers, moves, site, ends[at], left, other.amplitude, found)
    return found


@inlined
def _varies(catalogue: Catalogue, stub: Record) -> bool:
    """See BlochFamily.retag. With Sz conserved, a stub's extensions all have one charge."""
    return stub.extension_count > 0 and catalogue.extensions[stub.extension_start].tag & np.uint64(1) > 0


@inlined
def _can_extend(rules: Rules, charge: int) -> bool:
    return rules.grows_freely or is_allowed(rules, charge + 1) or is_allowed(rules, charge - 1)
