"""The buffers in which one thread builds sections of the tape."""

from typing import NamedTuple

import numpy as np

from ccmengine.clusters import Splitter
from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import inlined
from ccmengine.tape.format import Draft
from ccmengine.tape.operators import READS

# A site's role. A plain one has neither flips nor room. On a saturated one the core has all 2s flips, so no term
# can lower one more. So it is with every level of a unit that the core has excited.
PLAIN, SPECIAL, SATURATED = range(3)
# What is known of a grid site while one core is worked on. All zero between cores.
SITE_STATE = np.dtype(
    [
        ("flips", np.int16),  # of the core
        ("room", np.int16),  # for more flips; 0 if no retained cluster holds the core and a flip here
        ("added", np.int16),  # flips of the spectator, during the walk
        ("slot", np.int32),  # of the first added flip
        ("partner", np.int32),  # head of the list of pair slots
        ("joint", np.int32),  # head of the list of slots for more flips
    ]
)
# An extension of the left share of a split, on the grid.
LEFT = np.dtype([("amplitude", np.int64), ("site", np.int64)])
# A site's role, and the amplitudes that extend the two shares there, or 0. On a plain site, `plain` repeats `right`.
MARK = np.dtype([("tag", np.uint64), *((name, np.int64) for name in ("plain", "left", "right", "role"))])
# A pair move at one place, with the operand that holds its W.
LINK = np.dtype([("move", np.int32), ("site", np.int32), ("operand", np.int64)])
# Until products are sorted, `link` holds the port.
UNSORTED = np.dtype([("link", np.uint64), ("left", np.uint32), ("right", np.uint32)])
# Flip number i on this site and number j on `site` together add slot + i * own_stride + j * stride.
PARTNER = np.dtype([(name, np.int32) for name in ("site", "slot", "own_stride", "stride", "next")])
# These flips together add `slot`. Of three, the last is listed twice. `own_flip` is the one on the listing site.
JOINT = np.dtype(
    [
        ("sites", np.int32, (READS,)),
        ("flips", np.int32, (READS,)),
        *((x, np.int32) for x in ("own_flip", "slot", "next")),
    ]
)
# The next four serve moments.py. A sub-cluster of the core has its flips on each site packed into `digits`.
_KEY = [("low", np.uint64), ("high", np.uint64)]
PART = np.dtype([*_KEY, *((name, np.int64) for name in ("anchor", "charge", "digits"))])
DERIVATIVE = np.dtype([(name, np.int64) for name in ("number", "digits", "operand")])
MEMO = np.dtype([*_KEY, *((name, np.int64) for name in ("number", "stamp", "value", "stop"))])
# One coefficient of a moment that is being summed. Its products wait in `unsorted`, from `first` on.
FRAME = np.dtype([(name, np.int64) for name in ("mask", "number", "first", "others", "group", "at", "stop")])
# A product that waits for its sum, which is over the bonds of one kind at `site`, from `begin` on.
JOIN = np.dtype([("tag", np.uint64), *((name, np.int64) for name in ("site", "begin", "product"))])
# The operand for the amplitudes whose tags add up to `tag`. Vacant if that is 0.
KNOWN_SUM = np.dtype([("tag", np.uint64), ("operand", np.uint32)])
# How much of each array is in use. Once `full` is set the section is abandoned, and built again with more space.
COUNTS = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("sections", "nodes", "products", "couplings", "steps", "summands", "sums"),
            *("near", "depth", "flips_left", "links", "slots", "partners", "node_offset", "ports", "full"),
            *("joints", "section", "parts", "guard_bits", "derivatives", "memos", "most_flips", "first_sum"),
        )
    ]
)


class Buffers(NamedTuple):
    counts: Records  # one record
    sites: Records
    core: Indices  # see subclusters.py
    near: Indices  # the sites with room
    links: Records
    ports: Indices  # the link of each, counted from 1
    used_ports: Indices
    splitter: Splitter
    lefts: Records
    rights: Indices  # the sites where the right share of a split can be extended
    specials: Indices  # those of them that are special
    marks: Records  # by site
    unsorted: Records
    flips_at: Indices  # of the core, by site
    parts: Records
    derivatives: Records
    memo: Records
    frames: Records
    added: Indices  # [read] see `couple`
    chosen: Indices  # [read, site or flip]
    partners: Records
    joints: Records
    batch: Records
    joins: Records
    sums: Records  # those of this draft
    common: Records  # see CommonSums.table


@inlined
def add_product(draft: Draft, counts: Records, left: int, right: int) -> None:
    used = counts[0]
    if used.products == len(draft.products):
        used.full = True
        return
    draft.products[used.products].left, draft.products[used.products].right = left, right
    used.products += 1


@inlined
def add_node(draft: Draft, counts: Records, begin: int, end: int, scale: float) -> int:
    """Make a node of products[begin:end]. Returns its operand."""
    used = counts[0]
    if used.nodes == len(draft.nodes):
        used.full = True
        return 0
    node = draft.nodes[used.nodes]
    node.begin, node.end, node.scale = begin, end, scale
    used.nodes += 1
    return used.node_offset + used.nodes - 1
