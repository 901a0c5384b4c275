"""The tape of a Bloch family, its tangent along Bloch waves, and the transpose of that.

Values have one lane, and their changes several.

Where the wave changes Sz, or its parity, the tape is `one_sided`. A charged core then changes only through the left
factors of its pair nodes and through its other nodes, and a core of charge 0 only through its spectators.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmengine.clusters.bloch import BlochFamily
from ccmengine.clusters.family import Family
from ccmengine.clusters.grid import Numbering, empty_numbering, number_of
from ccmengine.core.arrays import Indices, Record, Records, Vector
from ccmengine.core.errors import TooLargeError
from ccmengine.kernels.compiling import inlined, kernel, subroutine
from ccmengine.kernels.numbers import add, aligned_empty, aligned_zeros, as_numbers, get, prefetch, put, zero
from ccmengine.tape.blocks import Blocks, BuiltBlocks, Loop, Piece
from ccmengine.tape.builder import Builder, Cores, operand_count
from ccmengine.tape.format import CONTINUED, DRAFT_TYPES, Draft, Packer, Segment
from ccmengine.tape.operators import Moves
from ccmengine.tape.passes import clear, evaluate_nodes, fill_slots, step_back, take_step

# An entry of a segment's list holds one of BlochFamily.numbers, the bit CONTINUED, a cell and a multiple.
_CELL_SHIFT, _MULTIPLE_SHIFT = 32, 56
_CELL_LIMIT = 2 ** (_MULTIPLE_SHIFT - _CELL_SHIFT)
_USUAL_ENTRIES = 2**18  # that differ, in one draft
_AHEAD = 16  # entries of a list, about as many as the cache fetches at once


class BlochTape(Protocol):
    """What a `TapeMaker` gives for a Bloch family."""

    def run(
        self, loop: Loop, weights: Vector, t: Vector, c: Vector, phases: Vector, vectors: Vector
    ) -> Vector:
        """One pass, at a momentum for each vector. Rows of `phases` are their products with the lattice vectors.

        t and c are spread values, in either precision.
        "tangent" takes the changes of t and c as [2, vector, varying cluster], and gives those of the rows as
        [1, vector, varying cluster]. "adjoint" is its transpose. A `one_sided` tape leaves out the contacts.
        """


class _BlochBuilder(Builder):
    """Builds one thread's segments, on which each varying cluster keeps its cell.

    They are drafted with 64-bit operands, rows and rests, which hold an anchor. These are then numbered, so that
    they can be packed as usual, and a segment's lists spell them out again.
    """

    _family: BlochFamily

    def __init__(self, family: BlochFamily, moves: Moves) -> None:
        if len(family.grid.place) > _CELL_LIMIT:
            message = f"{family.truncation.label} spans too many sites for a spectrum"
            raise TooLargeError(message, key="orders")
        super().__init__(family, moves, keeps_places=True)
        self._usual = Packer(_USUAL_ENTRIES, _USUAL_ENTRIES)

    def build(self, cores: Cores) -> Iterator[Segment]:
        for draft in self.drafts(cores):
            plain, entries = self._numbered(draft)
            packer = self._usual if len(entries) == _USUAL_ENTRIES else Packer(len(entries), len(entries))
            for segment in packer.pack(plain):
                operands = entries[segment.operands % CONTINUED] | (segment.operands & CONTINUED)
                operands = self._varying_first(segment, operands)
                rests, rows = entries[segment.rests], entries[segment.rows]
                yield segment._replace(operands=operands, rests=rests, rows=rows)

    def _varying_first(self, segment: Segment, operands: Indices) -> Indices:
        """Renumber the segment's operands in place, so that a pass can skip those that do not vary."""
        numbers, moved = np.empty(len(operands), np.uint32), np.empty_like(operands)
        _sort_operands(
            segment.products, segment.couplings, operands, len(self._family.varying), numbers, moved
        )
        return moved

    def _numbered(self, draft: Draft) -> tuple[Draft, Indices]:
        """A draft of the usual 32-bit numbers, and the entry that each number stands for."""
        family, capacity = self._family, _USUAL_ENTRIES
        kinds = *DRAFT_TYPES[2:], np.dtype(np.uint32)
        arrays = (array.astype(kind) for array, kind in zip(draft[2:6], kinds, strict=True))
        plain = Draft._make((draft.sections, draft.nodes, *arrays, False))
        sizes = len(family.varying), len(family.problem.two_s), operand_count(family)
        while True:
            _number_draft(draft, family.numbers, sizes, numbering := empty_numbering(capacity), plain)
            if not numbering.is_full:
                numbering.keys[0] = family.numbers[0]  # nothing, which holds the places of the nodes
                return plain, numbering.keys
            capacity *= 4


class BlochBlocks(BuiltBlocks):
    """The blocks of a Bloch family on this machine. See `BlochTape`."""

    _family: BlochFamily
    _WIDE_PIECES = 1

    def run(
        self, loop: Loop, weights: Vector, t: Vector, c: Vector, phases: Vector, vectors: Vector
    ) -> Vector:
        family, is_forward = self._family, loop == "tangent"
        ground, one_sided = [as_numbers(each) for each in (weights, t, c)], bool(family.rules.max_charge)

        def work(tables: list[Vector], waves: Vector) -> list[Vector]:
            both_waves = (waves, waves.conj()) if is_forward else (waves.conj(), waves)
            kind, count = waves.dtype, waves.shape[1]

            def pass_over(piece: Piece) -> list[Vector]:
                outputs = [aligned_zeros(tables[0].shape, kind) for _ in range(3 - len(tables))]
                single = aligned_empty((2, self._longest), t.dtype)
                lanes = aligned_empty((2, self._longest, count), kind)
                values = _Values(*ground, *map(as_numbers, single))
                ends = [*tables, *outputs] if is_forward else [*outputs, *tables]
                changes = _Changes(*map(as_numbers, (*ends, *lanes, *both_waves)))
                for segment in self._segments(piece):
                    (_bloch_tangent if is_forward else _bloch_adjoint)(segment, one_sided, values, changes)
                return outputs

            width, pieces = self._pool.width, self._wide_pieces
            joined = [[*chain(*pieces[n::width])] for n in range(len(pieces[:width]))]
            found = self._pool.map(pass_over, joined)
            return [self._pool.total(parts) for parts in zip(*found, strict=True)]

        return family.in_lanes(phases if is_forward else -phases, list(vectors), t.dtype, work, self._pool)

    def _builders(self, moves: Moves, blocks: list[Cores]) -> Callable[[], _BlochBuilder]:
        return lambda: _BlochBuilder(self._family, moves)


def blocks_for(family: Family) -> type[Blocks | BlochBlocks]:
    return BlochBlocks if isinstance(family, BlochFamily) else Blocks


@inlined
def _entry(value: int, numbers: Indices, sizes: tuple[int, int, int], is_row: bool) -> int:
    """Pack a row's number with its cell. A row that belongs to no cluster is not needed, and becomes row 0."""
    amplitude, multiple = value % CONTINUED, 1
    if amplitude >= len(numbers):
        multiple, amplitude = (1, 0) if is_row else (1 + amplitude // len(numbers), amplitude % len(numbers))
    cell = (value >> 32) // sizes[1] if numbers[amplitude] < sizes[0] else 0
    return numbers[amplitude] + (cell << _CELL_SHIFT) + (multiple << _MULTIPLE_SHIFT)


@inlined
def _operand(
    value: int, numbers: Indices, sizes: tuple[int, int, int], numbering: Numbering
) -> tuple[int, bool]:
    """An operand's number in the renumbered draft, and whether it is a single amplitude that varies."""
    if value % 2**32 >= sizes[2]:
        return value - sizes[2] + len(numbering.keys), False
    entry = _entry(value, numbers, sizes, False)
    return number_of(numbering, entry), entry % CONTINUED < sizes[0]


@kernel
def _number_draft(
    draft: Draft, numbers: Indices, sizes: tuple[int, int, int], numbering: Numbering, plain: Draft
) -> None:
    """Renumber a draft into `plain`, with varying factors on the left.

    `sizes` count the varying clusters, the sites of a cell and the amplitudes.
    """
    for at in range(len(draft.products)):
        left, _ = _operand(draft.products[at].left, numbers, sizes, numbering)
        right, varies = _operand(draft.products[at].right, numbers, sizes, numbering)
        plain.products[at].left, plain.products[at].right = (right, left) if varies else (left, right)
    for at in range(len(draft.couplings)):
        plain.couplings[at].operand = _operand(draft.couplings[at].operand, numbers, sizes, numbering)[0]
    for at in range(len(draft.steps)):
        plain.steps[at].row = number_of(numbering, _entry(draft.steps[at].row, numbers, sizes, True))
        plain.steps[at].rest = number_of(numbering, _entry(draft.steps[at].rest, numbers, sizes, True))
    for at in range(len(draft.summands)):
        number = number_of(numbering, _entry(draft.summands[at], numbers, sizes, False))
        plain.summands[at] = number | (draft.summands[at] & CONTINUED)


@kernel
def _sort_operands(
    products: Records, couplings: Records, entries: Indices, varying: int, numbers: Indices, moved: Indices
) -> None:
    """Move the operands that do not vary to the end. The amplitudes of one sum all vary, or none does.

    The nodes, whose entries have no multiple, stay first.
    """
    listed = count = 0
    for is_late in range(2):
        operand = 0
        for entry in entries:
            is_last = not entry & CONTINUED
            if (entry % CONTINUED >= varying and entry >> _MULTIPLE_SHIFT > 0) == is_late:
                moved[listed], numbers[operand] = entry, count
                listed, count = listed + 1, count + is_last
            operand += is_last
    for product in products:
        product.left, product.right = numbers[product.left], numbers[product.right]
    for coupling in couplings:
        coupling.operand = numbers[coupling.operand]


class _Values(NamedTuple):
    """The ground state, and room for a segment's operands and slots."""

    weights: Records
    t: Records
    c: Records
    operands: Records
    slots: Records


class _Changes(NamedTuple):
    """What a Bloch wave adds to each array of `_Values` and to the rows, or in the transpose their gradients.

    `waves` holds exp(i k . R) for each cell R, and `back` its inverse.
    """

    t: Records
    c: Records
    rows: Records
    operands: Records
    slots: Records
    waves: Records
    back: Records


@inlined
def _number(entry: int) -> np.uint64:
    return np.uint64(entry & CONTINUED - 1)


@inlined
def _varies(entry: int, table: Records) -> bool:
    return entry & CONTINUED - 1 < len(table)


@inlined
def _wave(waves: Records, entry: int) -> Any:
    return get(waves, np.uint64(entry >> _CELL_SHIFT & _CELL_LIMIT - 1))


@inlined
def _place(entry: int, table: Records) -> np.uint64:
    """The row of a table that an entry names, or 0 if it does not vary. A branch would often be mispredicted."""
    return _number(entry) * np.uint64(_varies(entry, table))


@inlined
def _ahead(array: Records, index: Any) -> Any:
    return array[np.uint64(min(index + _AHEAD, len(array) - 1))]


@subroutine
def _gather_values(segment: Segment, values: _Values, without: int) -> None:
    """Fetch the values of a segment's operands. The clusters numbered below `without` are known to have none."""
    clear(values.operands, segment.sections[-1].operands)
    at = 0
    for entry in segment.operands:
        if entry & CONTINUED - 1 >= without:
            add(values.operands, at, float(entry >> _MULTIPLE_SHIFT) * get(values.t, _number(entry)))
        at += not entry & CONTINUED


@subroutine
def _gather_changes(segment: Segment, changes: _Changes) -> None:
    entries, at, total, t = segment.operands, 0, zero(changes.t), changes.t
    for index in range(len(entries)):
        entry = entries[index]
        if _varies(entry, t):
            prefetch(t, _place(_ahead(entries, index), t))
            total += float(entry >> _MULTIPLE_SHIFT) * (_wave(changes.waves, entry) * get(t, _number(entry)))
        elif entry >> _MULTIPLE_SHIFT:  # past the nodes, so none of the rest varies
            break
        put(changes.operands, at, total)
        goes_on = entry & CONTINUED > 0
        at, total = at + 1 - goes_on, 1.0 * goes_on * total
    clear(changes.operands[at:], segment.sections[-1].operands - at)


@subroutine
def _scatter_changes(entries: Indices, along: _Changes) -> None:
    at, t = 0, along.t
    for index in range(len(entries)):
        entry = entries[index]
        if _varies(entry, t):
            prefetch(t, _place(_ahead(entries, index), t))
            gradient = _wave(along.waves, entry) * get(along.operands, at)
            add(t, _number(entry), float(entry >> _MULTIPLE_SHIFT) * gradient)
        elif entry >> _MULTIPLE_SHIFT:
            break
        at += not entry & CONTINUED


@inlined
def _fetch_row(segment: Segment, index: int, rows: Records) -> None:
    prefetch(rows, _place(segment.rows[_ahead(segment.steps, index).row], rows))


@inlined
def _sum_left(products: Records, node: Record, operands: Records, changed: Records) -> Any:
    """The change of a node's products through their left factors."""
    even = odd = zero(changed)
    at, stop = np.int64(node.begin), np.int64(node.end)
    while at + 1 < stop:
        prefetch(changed, _ahead(products, at).left)
        prefetch(changed, _ahead(products, at + 1).left)
        first, second = products[np.uint64(at)], products[np.uint64(at + 1)]
        even += get(operands, first.right) * get(changed, first.left)
        odd += get(operands, second.right) * get(changed, second.left)
        at += 2
    if at < stop:
        even += get(operands, products[at].right) * get(changed, products[at].left)
    return even + odd


@inlined
def _evaluate(
    segment: Segment, section: int, values: _Values, one_sided: bool, rows: Records
) -> tuple[bool, bool]:
    """The values that a section needs. Returns whether its core varies, and whether its spectators do."""
    begin, end = segment.sections[section], segment.sections[section + 1]
    if begin.step == end.step:
        return False, False
    core_varies = _varies(segment.rows[segment.steps[begin.step].row], rows)
    first = end.pair_nodes if one_sided and core_varies else 0
    evaluate_nodes(segment.nodes[begin.node + first : end.node], segment.products, values.operands, first)
    if one_sided and core_varies:
        return True, False
    couplings = segment.couplings[begin.coupling : end.coupling]
    fill_slots(couplings, values.weights, values.operands, values.slots, end.slots)
    return core_varies, True


@kernel
def _bloch_tangent(segment: Segment, one_sided: bool, values: _Values, changes: _Changes) -> None:
    """Add the segment's tangent along the changes of t and c to `changes.rows`."""
    _gather_values(segment, values, len(changes.t) if one_sided else 0)
    _gather_changes(segment, changes)
    products, operands, changed = segment.products, values.operands, changes.operands
    for section in range(len(segment.sections) - 1):
        begin, end = segment.sections[section], segment.sections[section + 1]
        core_varies, rests_vary = _evaluate(segment, section, values, one_sided, changes.rows)
        if core_varies:
            for index in range(end.node - begin.node):
                node = segment.nodes[begin.node + index]
                total = _sum_left(products, node, operands, changed)
                if not one_sided or index >= end.pair_nodes:
                    for product in products[node.begin : node.end]:
                        total += get(operands, product.left) * get(changed, product.right)
                put(changed, index, node.scale * total)
            couplings = segment.couplings[begin.coupling : end.coupling]
            fill_slots(couplings, values.weights, changed, changes.slots, end.slots)
        for at in range(begin.step, end.step):
            _fetch_row(segment, at, changes.rows)
            step = segment.steps[at]
            row, rest, change = segment.rows[step.row], segment.rests[step.rest], zero(changed)
            if core_varies:
                change = get(values.c, _number(rest)) * take_step(step, changes.slots)
            if rests_vary:
                value = take_step(step, values.slots)
                if _varies(rest, changes.c):
                    change += value * (_wave(changes.waves, rest) * get(changes.c, _number(rest)))
            if _varies(row, changes.rows):
                add(changes.rows, _number(row), _wave(changes.back, row) * change)


@kernel
def _bloch_adjoint(segment: Segment, one_sided: bool, values: _Values, along: _Changes) -> None:
    """Apply the transpose of the tangent to `along.rows`, and add the result to the gradients in `along`."""
    _gather_values(segment, values, len(along.t) if one_sided else 0)
    clear(along.operands, segment.sections[-1].operands)
    products, operands = segment.products, values.operands
    for section in range(len(segment.sections) - 1):
        begin, end = segment.sections[section], segment.sections[section + 1]
        core_varies, rests_vary = _evaluate(segment, section, values, one_sided, along.rows)
        for at in range(begin.step, end.step):
            _fetch_row(segment, at, along.rows)
            if not rests_vary:
                continue
            step = segment.steps[at]
            row, rest, value = segment.rows[step.row], segment.rests[step.rest], take_step(step, values.slots)
            if _varies(rest, along.c) and _varies(row, along.rows):
                seed = _wave(along.back, row) * get(along.rows, _number(row))
                add(along.c, _number(rest), value * (_wave(along.waves, rest) * seed))
        if not core_varies:
            continue
        clear(along.slots, end.slots)
        for at in range(np.int64(end.step) - 1, np.int64(begin.step) - 1, -1):
            step = segment.steps[np.uint64(at)]
            row, seed = segment.rows[step.row], zero(along.slots)
            if _varies(row, along.rows):
                seed = _wave(along.back, row) * get(along.rows, _number(row))
            step_back(step, get(values.c, _number(segment.rests[step.rest])) * seed, along.slots)
        for coupling in segment.couplings[begin.coupling : end.coupling]:
            strength = coupling.coefficient * get(values.weights, coupling.part)
            add(along.operands, coupling.operand, strength * get(along.slots, coupling.slot))
        count = np.int64(end.node) - begin.node
        for turn in range(count):
            index = count - 1 - turn if turn < count - end.pair_nodes else turn - count + end.pair_nodes
            node = segment.nodes[begin.node + index]
            gradient = node.scale * get(along.operands, index)
            put(along.operands, index, zero(along.operands))
            for at in range(node.begin, node.end):
                prefetch(along.operands, _ahead(products, at).left)
                product = products[np.uint64(at)]
                add(along.operands, product.left, get(operands, product.right) * gradient)
            if not one_sided or index >= end.pair_nodes:
                for product in products[node.begin : node.end]:
                    add(along.operands, product.right, get(operands, product.left) * gradient)
    _scatter_changes(segment.operands, along)
