"""Nodes for moves that lower one flip on each of two sites, which are most of the tape.

In the paper's notation such a node is a coefficient of W = G_kl + F_k F_l. The products are first listed by `port`,
which is a site with one end of a move, or with all its ends of one kind. Ports that would have the same couplings then
share a link, and the products are sorted by link.

The loops that list products write each candidate and then count it or not, as no branch could be predicted.
"""

import numpy as np

from ccmengine.clusters.catalogue import Catalogue, amplitude_index
from ccmengine.clusters.grid import Grid, key_of, locate, placed, with_flips
from ccmengine.clusters.splits import BATCH, FLIPS, SITE, next_splits, tally
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels.compiling import inlined, subroutine
from ccmengine.kernels.numbers import prefetch
from ccmengine.tape.buffers import PLAIN, SATURATED, SPECIAL, Buffers, add_node
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import Moves
from ccmengine.tape.sums import NO_SUM, common_home, sum_home, sum_operand

_ONE = np.uint64(1)


@subroutine
def link_pair_moves(
    catalogue: Catalogue, moves: Moves, core: Indices, buffers: Buffers, draft: Draft
) -> None:
    """Start the section's list of links with the pair moves, and give each its node."""
    grid, rules, used = catalogue.grid, catalogue.rules, buffers.counts[0]
    found, waiting = _list_unsplit(catalogue, moves, core, buffers), BATCH
    while waiting == BATCH and not used.full:
        waiting = next_splits(core, grid.tags, rules, True, catalogue.stubs, buffers.batch)
        found = _list_splits(catalogue, moves, buffers, draft, waiting, found)
    if used.products + np.int64(found) > len(draft.products):
        used.products, used.full = len(draft.products), True  # so that the builder knows what to enlarge
    if used.full:
        return
    # A counting sort by link, in which `operand` holds first the count and then the place to write.
    ports, links, unsorted = buffers.ports, buffers.links, buffers.unsorted[:found]
    for product in unsorted:
        port = product.link
        product.link = link = np.uint64((ports[port] or _open_port(grid, moves, port, buffers)) - 1)
        links[link].operand += 1
    first = begin = used.products
    for link in links[: used.links]:
        link.operand, begin = begin, begin + link.operand
    for product in unsorted:
        at = links[product.link].operand
        links[product.link].operand, target = at + 1, draft.products[np.uint64(at)]
        target.left, target.right = product.left, product.right
    for link in links[: used.links]:
        end = link.operand
        link.operand, first = add_node(draft, buffers.counts, first, end, 1.0), end
    for port in buffers.used_ports[: used.ports]:
        ports[port] = 0
    used.products, used.ports = begin, 0


def port_count(sites: int, moves: Moves, most_flips: int) -> int:
    """The number of ports: those of the sites, then those that stand for all places where no spectator can come."""
    return 2 * moves.most_ends * sites + (most_flips + 1) ** 2 * len(moves.ends)


@inlined
def _port(moves: Moves, site: int | np.int64, end: Record, is_whole_kind: bool) -> np.uint64:
    return np.uint64(2 * moves.most_ends * site + (2 * end.kind_rank + 1 if is_whole_kind else 2 * end.rank))


@inlined
def _open_port(grid: Grid, moves: Moves, port: np.uint64, buffers: Buffers) -> int:
    """Give a port its link, counted from 1. A port of a whole kind reaches only plain sites."""
    sites, marks, ends, used = buffers.sites, buffers.marks, moves.ends, buffers.counts[0]
    site, rank = divmod(np.int64(port), 2 * moves.most_ends)
    at = moves.ends_of[grid.place[site, 0], 0] + rank // 2
    while rank % 2 and marks[site + ends[at].step].role != PLAIN:
        at += 1
    end, back, far_site = ends[at], ends[ends[at].back], site + ends[at].step
    own, other = sites[site], sites[far_site]
    is_plain, reaches_plain = marks[site].role == PLAIN, marks[far_site].role == PLAIN
    if not own.room | other.room:
        flips = own.flips * moves.factors.shape[1] + other.flips
        shared = np.uint64(2 * moves.most_ends * len(sites) + flips * len(ends) + end.kind)
    elif is_plain or (end.is_second and not reaches_plain):
        shared = _port(moves, far_site, back, is_plain)
    else:
        shared = _port(moves, site, end, reaches_plain)
    if not buffers.ports[shared]:
        link = buffers.links[used.links]
        link.move, link.site, link.operand = end.move, far_site if end.is_second else site, 0
        used.links += 1
        buffers.ports[shared] = used.links
    buffers.ports[port] = buffers.ports[shared]
    buffers.used_ports[used.ports], buffers.used_ports[used.ports + 1] = port, shared
    used.ports += 2
    return buffers.ports[port]


@inlined
def _write_product(unsorted: Records, found: np.uint64, port: np.uint64, left: int, right: int) -> None:
    product = unsorted[found]
    product.link, product.left, product.right = port, left, right


@inlined
def _lacks_room(buffers: Buffers, moves: Moves, found: np.uint64, extensions: int) -> bool:
    buffers.counts[0].full |= np.int64(found) + 2 * extensions * moves.most_ends >= len(buffers.unsorted)
    return buffers.counts[0].full > 0


@subroutine
def _list_unsplit(catalogue: Catalogue, moves: Moves, core: Indices, buffers: Buffers) -> np.uint64:
    """G_kl, and the terms of F_k F_l in which one amplitude holds the whole core. Returns their number."""
    grid, tags, table = catalogue.grid, catalogue.grid.tags, catalogue.table
    whole, found = tally(core, tags, FLIPS)[1], np.uint64(0)
    if _lacks_room(buffers, moves, found, buffers.counts[0].near):
        return found
    for site in buffers.near[: buffers.counts[0].near]:
        basis, anchor = grid.place[site, 0], min(core[0, SITE], site)
        with_site, multiple = with_flips(whole, tags, site, 1), buffers.sites[site].flips + 1
        alone = table[locate(table, key_of(with_site, tags, anchor))].cluster
        for end in moves.ends[moves.ends_of[basis, 0] : moves.ends_of[basis, 1]]:
            other, port = site + end.step, _port(moves, site, end, False)
            other_basis, other_flips = grid.place[other, 0], buffers.sites[other].flips
            if alone and catalogue.singles[other_basis] and buffers.marks[other].role != SATURATED:
                left = placed(amplitude_index(catalogue.size, alone, multiple), anchor)
                right = placed(catalogue.singles[other_basis], other)
                _write_product(buffers.unsorted, found, port, left, right)
                found += _ONE
            if buffers.sites[other].room and not end.is_second:
                key = key_of(with_flips(with_site, tags, other, 1), tags, min(anchor, other))
                both = table[locate(table, key)].cluster
                if both:
                    left = placed(amplitude_index(catalogue.size, both, multiple), min(anchor, other))
                    right = amplitude_index(catalogue.size, 0, other_flips + 1)
                    _write_product(buffers.unsorted, found, port, left, right)
                    found += _ONE
    return found


@subroutine
def _list_splits(
    catalogue: Catalogue, moves: Moves, buffers: Buffers, draft: Draft, waiting: int, found: np.uint64
) -> np.uint64:
    """The terms of F_k F_l for a batch of splits: the moves that join an extension of one side to one of the other."""
    grid, rules, table = catalogue.grid, catalogue.rules, catalogue.stubs
    batch, marks = buffers.batch, buffers.marks
    for side in batch[:waiting]:
        side.entry = locate(table, (side.low, side.high))
        begin = table[np.uint64(side.entry)].extension_start
        for ahead in range(4):
            prefetch(catalogue.extensions, begin + 4 * ahead)
    # With free charges, one stub has extensions that vary with a Bloch wave and others that do not.
    has_sums = moves.has_sums and not (draft.keeps_places and rules.max_charge and rules.grows_freely)
    for index in range(0, waiting, 2):
        first, second = batch[np.uint64(index)], batch[np.uint64(index + 1)]
        one, other = table[np.uint64(first.entry)], table[np.uint64(second.entry)]
        swap = one.extension_count > other.extension_count
        # Sums are then of amplitudes that do not vary.
        if draft.keeps_places and rules.max_charge and _varies(catalogue, one) != _varies(catalogue, other):
            swap = not _varies(catalogue, one)
        if _lacks_room(buffers, moves, found, one.extension_count + other.extension_count):
            break
        short, long = batch[np.uint64(index + swap)], batch[np.uint64(index + 1 - swap)]
        lefts = buffers.lefts[: _list_left_side(catalogue, short, buffers)]
        rights, specials = _mark_right_side(catalogue, long, buffers)
        if draft.keeps_places:
            _add_places(grid, lefts, short.place, buffers.rights[:rights], long.place, marks)
        is_summed = has_sums and not first.is_half
        if moves.has_single_bonds or not is_summed:
            found = _list_single_bonds(grid, moves, lefts, is_summed, first.is_half, buffers, found)
        if is_summed:
            found, pending = _list_plain_bonds(grid, moves, lefts, buffers, found)
            if specials:
                found = _list_special_bonds(grid, moves, lefts, buffers.specials[:specials], buffers, found)
            found = _look_up_sums(moves, buffers.pending[:pending], buffers, draft, found)
        for site in buffers.rights[:rights]:
            marks[site].right = marks[site].plain = marks[site].tag = 0
    return found


@inlined
def _list_left_side(catalogue: Catalogue, side: Record, buffers: Buffers) -> np.int64:
    """List the left side's extensions at the sites where a term can lower a flip. Returns their number."""
    entry, count = catalogue.stubs[np.uint64(side.entry)], np.uint64(0)
    steps, shift = catalogue.steps[entry.first_step :], side.place + entry.shift
    begin = entry.extension_start
    for at in range(np.uint64(begin), np.uint64(begin + entry.extension_count)):
        extension, left = catalogue.extensions[at], buffers.lefts[count]
        left.site = site = shift + steps[extension.site]
        left.amplitude = extension.amplitude
        count += np.uint64(buffers.marks[np.uint64(site)].role != SATURATED)
    return np.int64(count)


@inlined
def _mark_right_side(catalogue: Catalogue, side: Record, buffers: Buffers) -> tuple[np.int64, np.int64]:
    """Mark the right side's extensions on the grid. Returns the number of their sites, and of the special ones."""
    entry, specials = catalogue.stubs[np.uint64(side.entry)], np.uint64(0)
    steps, shift = catalogue.steps[entry.first_step :], side.place + entry.shift
    begin, count = np.uint64(entry.extension_start), np.uint64(entry.extension_count)
    for at in range(count):
        extension = catalogue.extensions[begin + at]
        site, tag, amplitude = np.uint64(shift + steps[extension.site]), extension.tag, extension.amplitude
        mark = buffers.marks[site]
        is_plain, is_open = mark.role - SPECIAL >> 63, mark.role - SATURATED >> 63  # all ones or none
        mark.right, mark.plain = amplitude & is_open, amplitude & is_plain
        mark.tag = tag & np.uint64(is_plain)
        buffers.rights[at] = buffers.specials[specials] = site
        specials += np.uint64(is_plain - is_open)
    return np.int64(count), np.int64(specials)


@subroutine
def _add_places(
    grid: Grid, lefts: Records, left_anchor: int, rights: Indices, right_anchor: int, marks: Records
) -> None:
    """Give the amplitudes their anchors. The tag of one that varies with a Bloch wave then tells its place too."""
    for left in lefts:
        left.amplitude = placed(left.amplitude, min(left_anchor, left.site))
    for site in rights:
        mark, anchor = marks[site], min(right_anchor, int(site))
        mark.right = placed(mark.right, anchor) if mark.right else 0
        mark.plain = mark.right if mark.plain else 0
        mark.tag *= grid.tags[anchor, 0] if mark.tag & _ONE else _ONE


@inlined
def _list_single_bonds(
    grid: Grid,
    moves: Moves,
    lefts: Records,
    is_summed: bool,
    is_half: int,
    buffers: Buffers,
    found: np.uint64,
) -> np.uint64:
    """A product for each bond whose kind takes no sums."""
    for extension in lefts:
        site, left = extension.site, extension.amplitude
        bounds = moves.ends_of[np.uint64(grid.place[np.uint64(site), 0])]
        at, stop = np.uint64(bounds[2] if is_summed else bounds[0]), np.uint64(bounds[1])
        while at < stop:
            end = moves.ends[at]
            right = buffers.marks[np.uint64(site + end.step)].right
            _write_product(buffers.unsorted, found, _port(moves, site, end, False), left, right)
            # Two equal halves give the same term in either order.
            found, at = found + np.uint64((right != 0) & (is_half & end.is_second == 0)), at + _ONE
    return found


@inlined
def _list_plain_bonds(
    grid: Grid, moves: Moves, lefts: Records, buffers: Buffers, found: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """One product for all the bonds of a kind that lead from a left extension to plain sites.

    Also returns the number of pending sums: of products whose right factor is a sum, which is yet to be looked up.
    """
    marks, ends, pending = buffers.marks, moves.ends, np.uint64(0)
    for extension in lefts:
        site, left = extension.site, extension.amplitude
        bounds = moves.ends_of[np.uint64(grid.place[np.uint64(site), 0])]
        at, last = np.uint64(bounds[0]), np.uint64(bounds[2])
        while at < last:
            begin, tag, total, highest = at, np.uint64(0), 0, 0
            while True:
                end, at = ends[at], at + _ONE
                mark = marks[np.uint64(site + end.step)]
                tag, total, highest = tag + mark.tag, total + mark.plain, max(highest, mark.plain)
                if end.kind_stop == np.int64(at):
                    break
            _write_product(buffers.unsorted, found, _port(moves, site, end, True), left, total)
            waiting = buffers.pending[pending]
            waiting.tag, waiting.site, waiting.begin, waiting.product = tag, site, begin, found
            is_sum = np.uint64(total != highest)
            prefetch(buffers.sums, sum_home(tag))
            prefetch(buffers.common, common_home(buffers.common, tag * is_sum))
            found, pending = found + np.uint64(total != 0), pending + is_sum
    return found, pending


@inlined
def _list_special_bonds(
    grid: Grid, moves: Moves, lefts: Records, specials: Indices, buffers: Buffers, found: np.uint64
) -> np.uint64:
    """A product for each bond that a sum leaves out."""
    marks = buffers.marks
    for extension in lefts:
        marks[np.uint64(extension.site)].left = extension.amplitude
    for special in specials:
        site, right = np.int64(special), marks[special].right
        bounds = moves.ends_of[np.uint64(grid.place[special, 0])]
        for at in range(np.uint64(bounds[0]), np.uint64(bounds[2])):
            left = marks[np.uint64(site + moves.ends[at].step)].left
            _write_product(buffers.unsorted, found, _port(moves, site, moves.ends[at], False), left, right)
            found += np.uint64(left != 0)
    for extension in lefts:
        marks[np.uint64(extension.site)].left = 0
    return found


@inlined
def _look_up_sums(
    moves: Moves, pending: Records, buffers: Buffers, draft: Draft, found: np.uint64
) -> np.uint64:
    """Give each product that waits for a sum its right factor."""
    for at in range(len(pending)):
        waiting = pending[at]
        operand = sum_operand(buffers, draft.summands, waiting.tag, waiting.site, moves.ends, waiting.begin)
        buffers.unsorted[np.uint64(waiting.product)].right = operand
        if operand == NO_SUM:
            found = _expand_sum(moves.ends, waiting, buffers.marks, buffers.unsorted, found)
    return found


@subroutine
def _expand_sum(
    ends: Records, waiting: Record, marks: Records, unsorted: Records, found: np.uint64
) -> np.uint64:
    """Replace a product whose sum has no room by one for each bond."""
    product, count = unsorted[waiting.product], np.int64(found)
    for end in ends[waiting.begin : ends[waiting.begin].kind_stop]:
        amplitude = marks[waiting.site + end.step].plain
        _write_product(unsorted, np.uint64(count), product.link, product.left, amplitude)
        count += amplitude != 0
    product.right = unsorted[count - 1].right
    return np.uint64(count - 1)


@inlined
def _varies(catalogue: Catalogue, stub: Record) -> bool:
    """Whether a stub's extensions vary with a Bloch wave. They have one charge or parity, so all or none do."""
    return stub.extension_count > 0 and catalogue.extensions[stub.extension_start].tag & _ONE > 0
