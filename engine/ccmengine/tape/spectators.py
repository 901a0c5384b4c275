"""Steps of a unit: a depth-first walk over every spectator B that makes a retained cluster with the core.

Flips are added in ascending order. Where Sz is conserved they are added from the two charges in turn, so that
every cluster on the way is retained or a stub.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.arrays import Indices, Record, Records
from ccmengine.clusters import (
    NO_SITE,
    SITE,
    Catalogue,
    Grid,
    Rules,
    amplitude_index,
    difference,
    extension_step,
    home_of,
    is_allowed,
    key_of,
    locate,
    may_hold,
    restart,
    with_flips,
)
from ccmengine.kernels import inlined, prefetch, subroutine
from ccmengine.tape.buffers import Buffers, request
from ccmengine.tape.format import ZERO_SLOT, Draft

# The state of the walk after a number of flips. Its candidates are those from `next` up to `stop`, once listed.
LEVEL = np.dtype(
    [
        ("low", np.uint64),
        ("high", np.uint64),
        *(
            (name, np.int64)
            for name in ("site", "anchor", "charge", "next", "stop", "summed", "listed", "depth")
        ),
    ]
)
_ROOT = 2
CANDIDATE = np.dtype([("site", np.int32), ("cluster", np.int32)])


class Walk(NamedTuple):
    levels: Records
    candidates: Records
    slots: (
        Indices  # those of the flips so far: a level's stack value holds the first `summed` of its `listed`
    )


@inlined
def add_step(
    draft: Draft, counts: Records, row: int, parent: int, slots: Indices, begin: int, end: int
) -> None:
    used = counts[0]
    if used.steps == len(draft.steps):
        used.full = True
        return
    step, at = draft.steps[np.uint64(used.steps)], np.uint64(begin)
    step.row, step.rest, step.parent = row, 0, parent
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
    _, core_sum, core_charge = restart(core, tags)
    core_anchor, alternating = core[0, SITE], rules.charge_mask == -1
    last_level = _ROOT + buffers.counts[0].flips_left
    # The charge of the first flip; 0 where any will do.
    first_sign = (1 - 2 * core_charge) * alternating
    _start_walk(grid, rules, first_sign, buffers, walk)
    at, waiting = _ROOT, 0
    levels[at].low, levels[at].high = core_sum
    while at >= _ROOT:
        level = levels[np.uint64(at)]
        if level.next < 0:
            level.next = level.stop = levels[np.uint64(at - 1)].stop
            sign = -first_sign if at & 1 else first_sign
            lowest = levels[np.uint64(at - alternating)].site
            anchor = min(core_anchor, level.anchor)
            retained = is_allowed(rules, core_charge + level.charge + (sign if alternating else 1))
            if at < last_level and retained:
                _list_extensions(
                    grid, rules.charges, catalogue, sites, level, candidates, sign, lowest, anchor
                )
            elif at + 1 < last_level:
                _list_stubs(
                    tags, catalogue, sites, level, levels[np.uint64(at - 2)], candidates, lowest, anchor
                )
        if level.next == level.stop:
            sites[np.uint64(level.site)].added -= at > _ROOT
            at -= 1
            continue
        candidate = candidates[np.uint64(level.next)]
        level.next += 1
        site, child = candidate.site, levels[np.uint64(at + 1)]
        total = with_flips((level.low, level.high), tags, site, 1)
        anchor = min(level.anchor, site)
        charge = level.charge + rules.charges[np.uint64(grid.place[np.uint64(site), 0])]
        summed, depth = level.summed, level.depth
        listed = _list_slots(sites, buffers.partners, site, walk.slots, level.listed)
        if candidate.cluster and is_allowed(rules, charge):
            while summed < listed - 4:
                add_step(draft, buffers.counts, spare_row, depth, walk.slots, summed, listed)
                summed, depth = summed + 4, depth + 1
            add_step(draft, buffers.counts, candidate.cluster, depth, walk.slots, summed, listed)
            summed, depth = listed, depth + 1
            key = key_of(difference(total, core_sum), tags, anchor)
            request(catalogue.table, buffers.batch, waiting, key, buffers.counts[0].steps - 1)
            waiting += 1
            if waiting == len(buffers.batch):
                waiting = _fill_in_spectators(catalogue.table, buffers.batch, waiting, draft.steps)
        child.low, child.high = total
        child.site, child.anchor, child.charge, child.next = site, anchor, charge, -1
        child.summed, child.listed, child.depth = summed, listed, depth
        sites[np.uint64(site)].added += 1
        at += 1
    _fill_in_spectators(catalogue.table, buffers.batch, waiting, draft.steps)


@inlined
def _start_walk(grid: Grid, rules: Rules, first_sign: int, buffers: Buffers, walk: Walk) -> None:
    """The two levels below the root stand in as ancestors, and offer every near site."""
    stop = 0
    for at in range(_ROOT):
        walk.levels[at].next = stop + 1
        for site in buffers.near[: buffers.counts[0].near]:
            if rules.charges[grid.place[site, 0]] * first_sign * (1 - 2 * at) >= 0:
                walk.candidates[stop].site = site
                stop += 1
        walk.levels[at].stop = stop
    walk.levels[_ROOT].anchor, walk.levels[_ROOT].next = NO_SITE, -1


@inlined
def _list_extensions(
    grid: Grid,
    charges: Indices,
    catalogue: Catalogue,
    sites: Records,
    level: Record,
    candidates: Records,
    sign: int,
    lowest: int,
    anchor: int,
) -> None:
    """The next flip makes a retained cluster, and the catalogue lists all such flips."""
    entry = catalogue.table[locate(catalogue.table, key_of((level.low, level.high), grid.tags, anchor))]
    stop = level.stop
    for at in range(
        np.uint64(entry.extension_start), np.uint64(entry.extension_start + entry.extension_count)
    ):
        site = anchor + extension_step(catalogue.steps, entry, catalogue.extensions[at])
        state, candidate = sites[np.uint64(site)], candidates[np.uint64(stop)]
        candidate.site = site
        candidate.cluster = catalogue.extensions[at].amplitude - amplitude_index(
            catalogue.size, 0, state.flips + state.added + 1
        )
        stop += (site >= lowest) & (charges[np.uint64(grid.place[np.uint64(site), 0])] * sign >= 0)
    level.stop = stop


@inlined
def _list_stubs(
    tags: Indices,
    catalogue: Catalogue,
    sites: Records,
    level: Record,
    ancestor: Record,
    candidates: Records,
    lowest: int,
    anchor: int,
) -> None:
    """The next flip makes a stub. Only those that made one of the ancestor can.

    The filter lets a few others through, which end the walk since they have no extensions.
    """
    table, total, stop = catalogue.table, (level.low, level.high), level.stop
    for index in range(np.uint64(ancestor.next - 1), np.uint64(ancestor.stop)):
        site = candidates[index].site
        state, key = sites[np.uint64(site)], key_of(with_flips(total, tags, site, 1), tags, min(anchor, site))
        candidates[np.uint64(stop)].site, candidates[np.uint64(stop)].cluster = site, 0
        stop += (site >= lowest) & (state.added < state.room) & may_hold(catalogue.words, key)
    for candidate in candidates[level.stop : stop]:
        key = key_of(with_flips(total, tags, candidate.site, 1), tags, min(anchor, candidate.site))
        prefetch(table, home_of(table, key))
        prefetch(table, home_of(table, key) + np.uint64(2))
    level.stop = stop


@inlined
def _fill_in_spectators(table: Records, batch: Records, waiting: int, steps: Records) -> int:
    for lookup in batch[:waiting]:
        steps[np.uint64(lookup.place)].rest = table[locate(table, (lookup.low, lookup.high))].cluster
    return 0


@inlined
def _list_slots(sites: Records, partners: Records, site: int, slots: Indices, listed: int) -> int:
    """Append the slots that one more flip at the site brings in."""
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
    return listed
