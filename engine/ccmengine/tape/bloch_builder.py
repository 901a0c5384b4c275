"""Building the tape of a Bloch family, on which each varying cluster keeps its cell.

The builder drafts it with 64-bit operands, rows and rests, which hold an anchor. These are then numbered, so that
they can be packed as usual, and a segment's lists spell them out again.
"""

from collections.abc import Iterator

import numpy as np

from ccmengine.clusters import BlochFamily, Numbering, empty_numbering, number_of
from ccmengine.core.arrays import Indices, Records
from ccmengine.core.errors import TooLargeError
from ccmengine.kernels import inlined, kernel
from ccmengine.tape.builder import Builder, operand_count
from ccmengine.tape.format import CONTINUED, DRAFT_TYPES, Draft, Segment
from ccmengine.tape.layout import Cores
from ccmengine.tape.operators import Moves
from ccmengine.tape.packer import Packer

# An entry of a segment's list holds one of BlochFamily.numbers, the bit CONTINUED, a cell and a multiple.
CELL_SHIFT, MULTIPLE_SHIFT = 32, 56
CELL_LIMIT = 2 ** (MULTIPLE_SHIFT - CELL_SHIFT)
_USUAL_ENTRIES = 2**18  # that differ, in one draft


class BlochBuilder:
    """Belongs to one thread."""

    def __init__(self, family: BlochFamily, moves: Moves) -> None:
        if len(family.grid.place) > CELL_LIMIT:
            raise TooLargeError(
                f"{family.truncation.label} spans too many sites for a spectrum", key="orders"
            )
        self._family, self._builder = family, Builder(family, moves, keeps_places=True)
        self._packer = Packer(_USUAL_ENTRIES, _USUAL_ENTRIES)

    def build(self, cores: Cores) -> Iterator[Segment]:
        """Each segment lies in the builder's buffers, until the next is asked for."""
        for draft in self._builder.drafts(cores):
            plain, entries = self._numbered(draft)
            packer = self._packer if len(entries) == _USUAL_ENTRIES else Packer(len(entries), len(entries))
            for segment in packer.pack(plain):
                operands = entries[segment.operands % CONTINUED] | (segment.operands & CONTINUED)
                operands = self._varying_first(segment, operands)
                yield segment._replace(
                    operands=operands, rests=entries[segment.rests], rows=entries[segment.rows]
                )

    def _varying_first(self, segment: Segment, operands: Indices) -> Indices:
        """Renumber the segment's operands in place, so that a pass can skip those that do not vary."""
        numbers, moved = np.empty(len(operands), np.uint32), np.empty_like(operands)
        sort_operands(
            segment.products, segment.couplings, operands, len(self._family.varying), numbers, moved
        )
        return moved

    def _numbered(self, draft: Draft) -> tuple[Draft, Indices]:
        family, capacity = self._family, _USUAL_ENTRIES
        arrays = (
            array.astype(kind)
            for array, kind in zip(draft[2:6], (*DRAFT_TYPES[2:], np.dtype(np.uint32)), strict=True)
        )
        plain = Draft._make((draft.sections, draft.nodes, *arrays, False))
        sizes = len(family.varying), len(family.problem.two_s), operand_count(family)
        while True:
            number_draft(draft, family.numbers, sizes, numbering := empty_numbering(capacity), plain)
            if not numbering.is_full:
                numbering.keys[0] = family.numbers[0]  # nothing, which holds the places of the nodes
                return plain, numbering.keys
            capacity *= 4


@inlined
def _entry(value: int, numbers: Indices, sizes: tuple[int, int, int], is_row: bool) -> int:
    """Pack a row's number with its cell. A row that belongs to no cluster is not needed, and becomes row 0."""
    amplitude, multiple = value % CONTINUED, 1
    if amplitude >= len(numbers):
        multiple, amplitude = (1, 0) if is_row else (1 + amplitude // len(numbers), amplitude % len(numbers))
    cell = (value >> 32) // sizes[1] if numbers[amplitude] < sizes[0] else 0
    return numbers[amplitude] + (cell << CELL_SHIFT) + (multiple << MULTIPLE_SHIFT)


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
def number_draft(
    draft: Draft, numbers: Indices, sizes: tuple[int, int, int], numbering: Numbering, plain: Draft
) -> None:
    """`sizes` count the varying clusters, the sites of a cell and the amplitudes. A varying factor goes left."""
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
def sort_operands(
    products: Records, couplings: Records, entries: Indices, varying: int, numbers: Indices, moved: Indices
) -> None:
    """The nodes, whose entries have no multiple, stay first. The amplitudes of one sum all vary, or none does."""
    listed = count = 0
    for is_late in range(2):
        operand = 0
        for entry in entries:
            is_last = not entry & CONTINUED
            if (entry % CONTINUED >= varying and entry >> MULTIPLE_SHIFT > 0) == is_late:
                moved[listed], numbers[operand] = entry, count
                listed, count = listed + 1, count + is_last
            operand += is_last
    for product in products:
        product.left, product.right = numbers[product.left], numbers[product.right]
    for coupling in couplings:
        coupling.operand = numbers[coupling.operand]
