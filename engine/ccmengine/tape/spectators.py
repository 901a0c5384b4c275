"""Steps of a section: a depth-first walk over every spectator B that makes a retained cluster with the core.

The catalogue lists the growths of each cluster on the way. Only those are taken that add flips in ascending order,
for each charge if Sz is conserved, so that every spectator is reached once.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters import (
    NO_SITE,
    SITE,
    Catalogue,
    Grid,
    Rules,
    difference,
    home_of,
    is_allowed,
    key_of,
    locate,
    placed,
    request,
    restart,
    with_flips,
)
from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels import inlined, prefetch, subroutine
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.format import ZERO_SLOT, Draft
from ccmengine.tape.operators import READS

# The state of the walk after a growth. The next are the candidates from `next` up to `stop`, and their flips lie at
# or above the last of each charge.
LEVEL = np.dtype(
    [
        ("low", np.uint64),
        ("high", np.uint64),
        *((name, np.int64) for name in ("anchor", "charge", "last_plus", "last_minus")),
        *((name, np.int64) for name in ("next", "stop", "summed", "listed", "depth")),
    ]
)
CANDIDATE = np.dtype([(name, np.int32) for name in ("site", "second", "cluster")])


class Walk(NamedTuple):
    levels: Records
    candidates: Records
    # Those of the flips so far: a level's stack value holds the first `summed` of its `listed`.
    slots: Indices
    share: int = 0  # see Cores
    shares: int = 1


@inlined
def add_step(
    draft: Draft, counts: Records, row: int, rest: int, parent: int, slots: Indices, begin: int, end: int
) -> None:
    used = counts[0]
    if used.steps == len(draft.steps):
        used.full = True
        return
    step, at = draft.steps[np.uint64(used.steps)], np.uint64(begin)
    step.row, step.rest, step.parent = row, rest, parent
    step.a = slots[at] if begin < end else ZERO_SLOT
    step.b = slots[at + np.uint64(1)] if begin + 1 < end else ZERO_SLOT + 1
    step.c = slots[at + np.uint64(2)] if begin + 2 < end else ZERO_SLOT + 2
    step.d = slots[at + np.uint64(3)] if begin + 3 < end else ZERO_SLOT + 3
    used.steps, used.depth = used.steps + 1, max(used.depth, parent + 2)


@subroutine
def walk_spectators(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    core: Indices,
    spare_row: int,
    buffers: Buffers,
    walk: Walk,
    draft: Draft,
) -> None:
    tags, levels, candidates, sites = grid.tags, walk.levels, walk.candidates, buffers.sites
    _, core_sum, _ = restart(core, tags)
    core_anchor, more = core[0, SITE], int(catalogue.grows_by_pairs)
    at = waiting = has_units = 0
    for count in grid.levels:
        has_units |= count > 0
    levels[0].low, levels[0].high = core_sum
    levels[0].anchor, levels[0].next = NO_SITE, -1
    while not buffers.counts[0].full:
        level = levels[np.uint64(at)]
        if level.next < 0:
            level.next = level.stop = levels[np.uint64(at - 1)].stop if at else 0
            _list_growths(grid, rules, catalogue, level, candidates, core_anchor)
            if not at and walk.shares > 1:
                listed, level.stop = level.stop, 0
                for taken in range(walk.share, listed, walk.shares):
                    candidates[level.stop] = candidates[taken]
                    level.stop += 1
        if level.next < level.stop:
            candidate, child = candidates[np.uint64(level.next)], levels[np.uint64(at + 1)]
            level.next += 1
            total, summed, listed, depth = (level.low, level.high), level.summed, level.listed, level.depth
            child.charge, child.last_plus, child.last_minus = level.charge, level.last_plus, level.last_minus
            child.anchor = min(level.anchor, candidate.site)
            for flip in range(1 + more):
                site = candidate.second if flip else candidate.site
                total, basis = with_flips(total, tags, site, 1), grid.place[site, 0]
                listed = _add_flip(buffers, site, walk.slots, listed)
                if grid.to_owner[basis]:
                    listed = _add_flip(buffers, site + grid.to_owner[basis], walk.slots, listed)
                child.charge += rules.charges[basis]
                is_plus = _is_plus(grid, rules, site)
                child.last_plus = site if is_plus else child.last_plus
                child.last_minus = child.last_minus if is_plus else site
            if is_allowed(rules, child.charge):
                while summed < listed - 4:
                    add_step(draft, buffers.counts, spare_row, 0, depth, walk.slots, summed, listed)
                    summed, depth = summed + 4, depth + 1
                row, rest = placed(candidate.cluster, min(core_anchor, child.anchor)), placed(0, child.anchor)
                add_step(draft, buffers.counts, row, rest, depth, walk.slots, summed, listed)
                summed, depth = listed, depth + 1
                key = key_of(difference(total, core_sum), tags, child.anchor)
                request(catalogue.table, buffers.batch, waiting, key, buffers.counts[0].steps - 1)
                waiting += 1
                if waiting == len(buffers.batch):
                    waiting = _fill_in_spectators(catalogue.table, buffers.batch, waiting, draft.steps)
            if catalogue.first_growths[np.uint64(candidate.cluster)] >= 0:
                child.low, child.high = total
                child.next, child.summed, child.listed, child.depth = -1, summed, listed, depth
                at += 1
                continue
        elif at:
            at -= 1
            candidate = candidates[np.uint64(levels[np.uint64(at)].next - 1)]
        else:
            break
        sites[np.uint64(candidate.site)].added -= 1
        sites[np.uint64(candidate.second)].added -= more
        for flip in range((1 + more) * has_units):
            site = candidate.second if flip else candidate.site
            step = grid.to_owner[grid.place[site, 0]]
            sites[site + step].added -= step != 0
    _fill_in_spectators(catalogue.table, buffers.batch, waiting, draft.steps)


@inlined
def _list_growths(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    level: Record,
    candidates: Records,
    core_anchor: int,
) -> None:
    table, tags, total = catalogue.table, grid.tags, (level.low, level.high)
    anchor, stop, is_charged = min(core_anchor, level.anchor), level.stop, rules.charge_mask == -1
    entry = table[locate(table, key_of(total, tags, anchor))]
    steps, shift, begin = catalogue.steps[entry.first_step :], anchor + entry.shift, entry.extension_start
    growths, last_plus, last_minus = catalogue.growths, level.last_plus, level.last_minus
    own, other, count = last_plus, last_minus, np.uint64(stop)
    if catalogue.grows_by_pairs and entry.extension_count:
        is_plus = _is_plus(grid, rules, shift + steps[growths[begin].site])
        own, other = last_plus if is_plus else last_minus, last_minus if is_plus == is_charged else last_plus
    for at in range(np.uint64(begin), np.uint64(begin + entry.extension_count)):
        one, candidates[count].cluster = shift + steps[growths[at].site], at
        if catalogue.grows_by_pairs:
            count += np.uint64((one >= own) & (shift + steps[growths[at].second] >= other))
        else:
            count += np.uint64(one >= (last_plus if _is_plus(grid, rules, one) else last_minus))
    stop = np.int64(count)
    for at in range(level.stop, stop):
        candidate = candidates[np.uint64(at)]
        growth = growths[np.uint32(candidate.cluster)]
        one, two = shift + steps[growth.site], shift + steps[growth.second]
        candidate.site, candidate.second, candidate.cluster = min(one, two), max(one, two), growth.cluster
        grown = with_flips(total, tags, candidate.site, 1)
        grown = with_flips(grown, tags, candidate.second, int(catalogue.grows_by_pairs))
        first = catalogue.first_growths[np.uint64(candidate.cluster)]
        if first >= 0:
            for ahead in range(3):
                prefetch(catalogue.growths, first + 5 * ahead)
            prefetch(table, home_of(table, key_of(grown, tags, min(anchor, candidate.site))))
    level.stop = stop


@inlined
def _is_plus(grid: Grid, rules: Rules, site: int) -> bool:
    return rules.grows_freely | (rules.charges[np.uint64(grid.place[np.uint64(site), 0])] > 0)


@inlined
def _fill_in_spectators(table: Records, batch: Records, waiting: int, steps: Records) -> int:
    for lookup in batch[:waiting]:
        steps[np.uint64(lookup.place)].rest += table[locate(table, (lookup.low, lookup.high))].cluster
    return 0


@inlined
def _add_flip(buffers: Buffers, site: int, slots: Indices, listed: int) -> int:
    """Put one more flip of the spectator on the site, and append the slots that it brings in."""
    sites, partners = buffers.sites, buffers.partners
    state = sites[np.uint64(site)]
    slots[np.uint64(listed)] = state.slot + state.added
    listed += state.slot != 0
    index = state.partner
    while index:
        partner = partners[np.uint64(index)]
        first = partner.slot + state.added * partner.own_stride
        for flip in range(sites[np.uint64(partner.site)].added):
            slots[np.uint64(listed)] = first + flip * partner.stride
            listed += 1
        index = partner.next
    state.added += 1
    index = state.joint
    while index:
        joint = buffers.joints[np.uint64(index)]
        is_complete = joint.own_flip + 1 == state.added
        for at in range(READS):
            is_complete &= sites[np.uint64(joint.sites[at])].added > joint.flips[at]
        slots[np.uint64(listed)] = joint.slot
        listed, index = listed + is_complete, joint.next
    return listed
