"""The format of the tape: the ket equations compiled into flat arrays.

With exp(S) = sum of c_J z^J, a term h of H lowers the flips D and raises the flips U, with a factor f that
depends on the flips at its sites. Let W = exp(-S) (d/dz)^D exp(S). Then row I of h exp(S) is

    f(I) * sum over splits I = C + B of  W_(C-U) c_B

The core C is linked to the term, and B looks on. One section of the tape holds everything for one core:

1. nodes: the coefficients W_(C-U) of the terms around C, each a sum of products of two amplitudes;
2. couplings: from these, slots for sum of f(C + B) W at B = 0, and for the change that each flip of B
   makes alone or with others that the term reads;
3. steps: a walk over the tree of all B. A step adds a few slots to its parent's value and sends the
   sum times c_B to row C + B.

Far from the core, the bonds of a site k all have the same factor, so the products t_(A+k) t_(C-A+l) of its
neighbours l are one product of t_(A+k) with a sum of amplitudes. Sections near each other need much the same sums.
Each is therefore an operand like an amplitude, which is added up once for a whole segment of sections. On a long tape
the most frequent are added up once for all segments; see sums.py.

A section reads only t, those sums and c, so any set of sections is a block.
"""

from typing import NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Records

# Where each section begins in the other arrays. The next record closes it, and gives its number of slots, the depth
# of its stack, its number of pair nodes, which come first and are no other node's operands, and in a segment
# the number of operands so far.
SECTION = np.dtype(
    [(name, np.uint32) for name in ("node", "coupling", "step", "slots", "depth", "pair_nodes", "operands")]
)
# value = scale * sum of products[begin:end]
NODE = np.dtype([("begin", np.uint32), ("end", np.uint32), ("scale", np.float64)])
# slot += coefficient * weight of the part * operand
COUPLING = np.dtype(
    [("slot", np.uint16), ("part", np.uint16), ("operand", np.uint32), ("coefficient", np.float64)]
)


def with_places(kind: np.dtype) -> np.dtype:
    """The same record, with room for an anchor in each field that names a cluster. See `placed`."""
    named = ("left", "right", "operand", "row", "rest", "amplitude")
    return np.dtype([(name, np.int64 if name in named else kind[name]) for name in kind.names or ()])


def _product(index: type) -> np.dtype:
    return np.dtype([("left", index), ("right", index)])


def _step(index: type, slot: type) -> np.dtype:
    """slots[parent + 1] = slots[parent] + slots[a] + ... + slots[d];  rows[row] += slots[parent + 1] * c[rest]"""
    return np.dtype([("row", index), ("rest", index), *((name, slot) for name in (*"abcd", "parent"))])


DRAFT_TYPES = (SECTION, NODE, _product(np.uint32), COUPLING, _step(np.uint32, np.uint16))
_LISTS = (np.dtype(np.uint32),) * 3
WIDE = (*DRAFT_TYPES, *_LISTS)
NARROW = (SECTION, NODE, _product(np.uint16), COUPLING, _step(np.uint16, np.uint8), *_LISTS)

# A draft's slots begin with the stack of the walk, whose bottom is the value at B = 0. Four that stay zero follow.
ZERO_SLOT = 1024
FIRST_SLOT = ZERO_SLOT + 4
SLOT_LIMIT = 2**16

# In a list of amplitudes, this bit of an entry says that the next belongs to the same sum.
CONTINUED = 2**31
SUMMAND_LIMIT = 2**19  # in one draft


class Draft(NamedTuple):
    """A block as it is built, with operands, rows and rests numbered as in the whole family.

    The operands are the multiples of the amplitudes (see amplitude_index), the common sums, SUMMAND_LIMIT numbers
    that each stand for the sum that begins there in `summands`, and then the nodes.
    """

    sections: Records
    nodes: Records
    products: Records
    couplings: Records
    steps: Records
    summands: Indices
    keeps_places: bool = False  # each number also says which cell it lies in, as Bloch waves need


class Segment(NamedTuple):
    """Some sections of a block as they are kept. The last three arrays turn their own numbers into the family's.

    Most segments need only the NARROW types. The first operands are a section's nodes, and the stack comes last.
    An operand is a sum of entries of `operands`; see CONTINUED, and sums.py for their shorter form.
    """

    sections: Records
    nodes: Records
    products: Records
    couplings: Records
    steps: Records
    operands: Indices
    rests: Indices
    rows: Indices


def count_terms(tape: Draft | Segment) -> int:
    return len(tape.products) + len(tape.couplings) + len(tape.steps)


def pass_cost(segment: Segment) -> float:
    """The rough cost of a pass, in products. A list's entries are fetched from afar, and a rest is written there."""
    inner = len(segment.products) + 7 * len(segment.nodes) + 4 * len(segment.steps)
    return inner + 1.2 * segment.operands.nbytes + 18 * len(segment.rests)


def count_bytes(segment: Segment) -> int:
    return sum(array.nbytes for array in segment)
