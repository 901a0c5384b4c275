"""Building blocks of the tape, one section for each core."""

from collections.abc import Iterator

import numpy as np

from ccmengine.clusters import (
    COLUMNS,
    FLIPS,
    LOOKUP,
    NO_SITE,
    SITE,
    Catalogue,
    Clusters,
    Family,
    Grid,
    Rules,
    extension_step,
    key_of,
    locate,
    make_splitter,
    placed,
    restart,
    unpack,
    with_flips,
)
from ccmengine.core.arrays import Indices, Record, Records, Vector
from ccmengine.core.errors import TooLargeError
from ccmengine.kernels import inlined, kernel, subroutine
from ccmengine.node.memory import address_limits
from ccmengine.tape.buffers import (
    COUNTS,
    DERIVATIVE,
    FRAME,
    JOIN,
    JOINT,
    KNOWN_SUM,
    LEFT,
    LINK,
    MARK,
    MEMO,
    PART,
    PARTNER,
    PLAIN,
    SATURATED,
    SITE_STATE,
    SPECIAL,
    UNSORTED,
    Buffers,
)
from ccmengine.tape.common_sums import CommonSums, ListedSums
from ccmengine.tape.contacts import add_contacts, add_flips
from ccmengine.tape.couplings import add_coupling, couple
from ccmengine.tape.entries import shortened
from ccmengine.tape.format import (
    CONTINUED,
    DRAFT_TYPES,
    FIRST_SLOT,
    SLOT_LIMIT,
    SUMMAND_LIMIT,
    ZERO_SLOT,
    Draft,
    Segment,
    with_places,
)
from ccmengine.tape.general_links import link_others
from ccmengine.tape.layout import Cores
from ccmengine.tape.moments import ZERO, moment
from ccmengine.tape.operators import READS, Moves
from ccmengine.tape.packer import Packer
from ccmengine.tape.pair_links import link_pairs, port_count
from ccmengine.tape.spectators import CANDIDATE, LEVEL, Walk, add_step, walk_spectators
from ccmengine.tape.sums import SUM_TABLE

_GROWING = ("nodes", "products", "couplings", "steps")
_DRAFT_TERMS = 600_000  # bounds each thread's buffers
_USUAL_CAPACITY = 2**20
_DRAFT_SUMS = 36_000  # with the amplitudes beside them, about as many as a narrow segment can number


def operand_count(family: Family) -> int:
    """The first operands: every multiple of every amplitude."""
    return family.most_flips * family.size


def row_count(family: Family, moves: Moves) -> int:
    """A row for each cluster, one for each column's W_0, and a spare for steps that only sum slots."""
    return family.size + len(moves.columns) + 1


class Builder:
    """Belongs to one thread. Its buffers grow to fit, and cost memory only as far as they are used."""

    def __init__(
        self, family: Family, moves: Moves, common: CommonSums | None = None, *, keeps_places: bool = False
    ) -> None:
        self._family, self._moves, self._keeps_places = family, moves, keeps_places
        if operand_count(family) > CONTINUED:
            raise TooLargeError(f"{family.truncation.label} has too many clusters", key="orders")
        self._common, flips = common or CommonSums(operand_count(family)), int(family.flip_counts[-1])
        self._walk = Walk(
            levels=np.zeros(flips + 6, LEVEL),
            candidates=np.zeros((flips + 6) * family.catalogue.most_growths, CANDIDATE),
            slots=np.empty(SLOT_LIMIT + 8, np.int64),
        )
        self._start_small()

    def build(self, cores: Cores) -> Iterator[Segment]:
        """Each segment lies in the builder's buffers, until the next is asked for."""
        for draft in self.drafts(cores):
            for segment in self._packer.pack(draft):
                yield segment._replace(operands=shortened(segment.operands, self._common.stop))

    def sums_of(self, cores: Indices) -> Iterator[ListedSums]:
        """Those of each draft of these cores, in the order in which it lists them."""
        for draft in self.drafts(Cores(cores)):
            known = self._buffers.sums[self._buffers.sums["tag"] != 0]
            begins = known["operand"].astype(np.int64) - self._common.stop
            order = np.argsort(begins)
            yield ListedSums(known["tag"][order], begins[order], draft.summands.copy())

    def drafts(self, cores: Cores) -> Iterator[Draft]:
        left, self._walk = cores.numbers, self._walk._replace(share=cores.share, shares=cores.shares)
        while len(left):
            yield (draft := self.draft(left))
            left = left[len(draft.sections) - 1 :]
        if max(self._capacity.values()) > _USUAL_CAPACITY:  # which only the few smallest cores need
            self._start_small()

    def draft(self, cores: Indices) -> Draft:
        """Draft the tape of the first few cores, as many as fill a draft of the usual size."""
        family = self._family
        sections = np.zeros(len(cores) + 1, DRAFT_TYPES[0])
        while True:
            draft, used = self._as_draft(sections, self._arrays), self._buffers.counts[0]
            for name in ("sections", *_GROWING, "summands", "sums", "full"):
                used[name] = 0
            used["first_sum"] = self._common.stop
            self._buffers.sums.view(np.uint8).fill(0)
            build_sections(
                *(family.grid, family.rules, family.clusters, family.catalogue, family.core_weights),
                *(self._moves, cores, self._buffers, self._walk, draft),
            )
            if used["slots"] > SLOT_LIMIT or used["depth"] > ZERO_SLOT:
                raise TooLargeError(
                    f"{family.truncation.label} has too many sites in reach of one cluster", key="orders"
                )
            if not used["full"]:
                filled = zip((*_GROWING, "summands"), self._arrays, strict=True)
                return self._as_draft(
                    sections[: used["sections"] + 1], [x[: used[name]] for name, x in filled]
                )
            self._grow(used)
            del draft, self._arrays, self._buffers  # or old and new would be reserved at once
            self._allocate()

    def _as_draft(self, sections: Records, arrays: list[Records]) -> Draft:
        return Draft._make((sections, *arrays, self._keeps_places))

    def _start_small(self) -> None:
        self._capacity = dict.fromkeys((*_GROWING, "buffers"), 2**16)
        self._packer = Packer(self._common.stop, row_count(self._family, self._moves), sorts=True)
        self._allocate()

    def _grow(self, used: Record) -> None:
        """Everything at once means fewer drafts begun again, but an address limit counts unused room too."""
        capacity = self._capacity
        full = [name for name in _GROWING if used[name] >= capacity[name]] or ["buffers"]
        names, factor = (full, 2) if address_limits() else (list(capacity), 4)
        for name in names:
            capacity[name] *= factor

    def _allocate(self) -> None:
        family, capacity = self._family, self._capacity["buffers"]
        site_count, fitted = len(family.grid.place), with_places if self._keeps_places else np.dtype
        self._arrays: list[Records] = [
            np.empty(self._capacity[name], fitted(dtype))
            for name, dtype in zip(_GROWING, DRAFT_TYPES[1:], strict=True)
        ]
        self._arrays.append(np.empty(SUMMAND_LIMIT, np.int64 if self._keeps_places else np.uint32))
        self._buffers = Buffers(
            counts=np.zeros(1, COUNTS),
            sites=np.zeros(site_count, SITE_STATE),
            core=np.zeros((family.truncation.order, COLUMNS), np.int64),
            near=np.zeros(family.grid.reach.shape[1], np.int64),
            links=np.empty(capacity, LINK),
            ports=np.zeros(port_count(site_count, self._moves, family.most_flips), np.int32),
            used_ports=np.empty(2 * capacity, np.uint64),
            splitter=make_splitter(),
            lefts=np.empty(capacity, LEFT),
            rights=np.empty(capacity, np.uint32),
            specials=np.empty(capacity, np.uint32),
            marks=np.zeros(site_count, MARK),
            unsorted=np.empty(capacity, fitted(UNSORTED)),
            flips_at=np.zeros(site_count, np.int32),
            parts=np.zeros(capacity, PART),
            derivatives=np.empty(capacity, DERIVATIVE),
            memo=np.zeros(capacity, MEMO),
            frames=np.zeros(64, FRAME),
            added=np.zeros(READS, np.int64),
            chosen=np.zeros((READS, 2), np.int64),
            joints=np.empty(capacity // 4, JOINT),
            partners=np.empty(capacity, PARTNER),
            batch=np.zeros(32, LOOKUP),
            joins=np.empty(capacity, JOIN),
            sums=np.zeros(SUM_TABLE, fitted(KNOWN_SUM)),
            common=self._common.table,
        )
        self._buffers.parts[0]["anchor"] = NO_SITE


@kernel
def build_sections(
    grid: Grid,
    rules: Rules,
    clusters: Clusters,
    catalogue: Catalogue,
    copies: Vector,
    moves: Moves,
    cores: Indices,
    buffers: Buffers,
    walk: Walk,
    draft: Draft,
) -> None:
    used, most_flips = buffers.counts[0], moves.factors.shape[1] - 1
    for section in range(len(cores)):
        index = cores[section]
        begin, end = clusters.start[index], clusters.start[index + 1]
        core = buffers.core[: end - begin]
        unpack(clusters.sites[begin:end], clusters.flips[begin:end], grid.place, rules.charges, core)
        used.links, used.partners, used.slots, used.depth = 0, 1, FIRST_SLOT, 1
        used.joints, used.parts, used.derivatives, used.memos, used.most_flips = 1, 0, 0, 0, most_flips
        used.section += 1
        used.node_offset = used.first_sum + SUMMAND_LIMIT - used.nodes
        if index == 0:
            _build_empty_core(grid, rules, catalogue, moves, core, buffers, walk, draft)
        else:
            _mark_core(grid, rules, catalogue, core, most_flips, buffers)
            link_pairs(grid, rules, catalogue, moves, core, buffers, draft)
            draft.sections[section + 1].pair_nodes = used.links
            for link in buffers.links[: 0 if used.full else used.links]:
                couple(moves, link.move, link.site, link.operand, copies[index], buffers, draft)
            link_others(grid, rules, catalogue, moves, core, copies[index], buffers, draft)
            is_linked = used.couplings > draft.sections[section].coupling
            if draft.keeps_places and not rules.max_charge:
                add_contacts(grid, rules, catalogue, moves, index, core, copies[index], buffers, walk, draft)
            if is_linked and used.slots <= SLOT_LIMIT:
                spare_row = catalogue.size + len(moves.columns)
                own_row = spare_row if walk.share else placed(index, core[0, SITE])
                add_step(draft, buffers.counts, own_row, 0, 0, walk.slots, 0, 0)
                walk_spectators(grid, rules, catalogue, core, spare_row, buffers, walk, draft)
            _clear_core(grid, core, buffers)
        if used.full or used.slots > SLOT_LIMIT or used.depth > ZERO_SLOT:
            return
        closing = draft.sections[section + 1]
        closing.node, closing.coupling = used.nodes, used.couplings
        closing.step, closing.slots, closing.depth = used.steps, used.slots, used.depth
        used.sections += 1
        if used.products + used.couplings + used.steps > _DRAFT_TERMS or used.sums > _DRAFT_SUMS:
            return


@inlined
def _build_empty_core(
    grid: Grid,
    rules: Rules,
    catalogue: Catalogue,
    moves: Moves,
    core: Indices,
    buffers: Buffers,
    walk: Walk,
    draft: Draft,
) -> None:
    """Every cluster is a spectator of the empty core, so its section only yields each column's W_0."""
    for column in range(len(moves.columns)):
        move = moves.moves[moves.columns[column].move]
        site = grid.origin + moves.columns[column].basis
        lowered = moves.flips[move.lowered : move.stop]
        operand = moment(grid, rules, catalogue, core, site, lowered, 0, buffers, draft)
        if operand != ZERO:
            walk.slots[0] = slot = buffers.counts[0].slots
            buffers.counts[0].slots += 1
            add_coupling(draft, buffers.counts, slot, moves.columns[column].part, operand, 1.0)
            add_step(draft, buffers.counts, catalogue.size + column, 0, 0, walk.slots, 0, 1)


@subroutine
def _mark_core(
    grid: Grid, rules: Rules, catalogue: Catalogue, core: Indices, most_flips: int, buffers: Buffers
) -> None:
    """Note the core's flips on the grid, and find the sites with room for more."""
    _, total, _ = restart(core, grid.tags)
    table, flips_left, near = catalogue.table, rules.max_flips, 0
    for position in range(len(core)):
        state = buffers.sites[core[position, SITE]]
        state.flips = core[position, FLIPS]
        is_full = state.flips == rules.two_s[grid.place[core[position, SITE], 0]]
        buffers.marks[core[position, SITE]].role = SATURATED if is_full else SPECIAL
        flips_left -= state.flips
        add_flips(grid, buffers.flips_at, core[position, SITE], state.flips)
        first_site, stop = _whole_unit(grid, core[position, SITE])
        for site in range(first_site, stop if stop > first_site + 1 else first_site):
            buffers.sites[site].flips, buffers.marks[site].role = buffers.flips_at[site], SATURATED
    # Among excited clusters, a flip of one charge may be possible only after one of the other.
    first, firsts = -1, 0
    while first < firsts:
        site = core[0, SITE] if first < 0 else buffers.near[first]
        anchor = min(core[0, SITE], site)
        entry = table[
            locate(table, key_of(with_flips(total, grid.tags, site, int(first >= 0)), grid.tags, anchor))
        ]
        for at in range(2 * entry.extension_count):
            growth = catalogue.growths[entry.extension_start + at // 2]
            site = anchor + extension_step(catalogue.steps, entry, growth.second if at & 1 else growth.site)
            if not buffers.sites[site].room:
                room = min(rules.two_s[grid.place[site, 0]], most_flips) - buffers.sites[site].flips
                first_site, stop = _whole_unit(grid, site)
                for member in range(first_site, stop):
                    buffers.sites[member].room, buffers.marks[member].role = min(room, flips_left), SPECIAL
                    buffers.near[near] = member
                    near += 1
        firsts = near if first < 0 and rules.max_charge and not rules.grows_freely else firsts
        first += 1
    buffers.counts[0].near, buffers.counts[0].flips_left = near, flips_left


@inlined
def _whole_unit(grid: Grid, site: int) -> tuple[int, int]:
    """The range of the sites of a level's unit, or of a spin alone."""
    owner = site + grid.to_owner[grid.place[site, 0]]
    return owner, owner + 1 + grid.levels[grid.place[owner, 0]]


@inlined
def _clear_core(grid: Grid, core: Indices, buffers: Buffers) -> None:
    for position in range(len(core)):
        first, stop = _whole_unit(grid, core[position, SITE])
        for site in range(first, stop):
            buffers.sites[site].flips, buffers.marks[site].role, buffers.flips_at[site] = 0, PLAIN, 0
    for site in buffers.near[: buffers.counts[0].near]:
        state = buffers.sites[site]
        state.room = state.slot = state.partner = state.joint = 0
        buffers.marks[site].role = PLAIN
