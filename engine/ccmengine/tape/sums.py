"""Sums of amplitudes that the tape uses as one operand, which saves a product for each further amplitude.

Every amplitude has a random 64-bit tag. The total of the tags identifies a sum, so that it is listed only once.
"""

import numpy as np

from ccmengine.core.arrays import Indices, Records
from ccmengine.kernels import inlined
from ccmengine.tape.buffers import Buffers
from ccmengine.tape.format import CONTINUED, SUMMAND_LIMIT

NO_SUM = -1  # in place of an operand
SUM_TABLE = 2**16
_PROBES = 8  # after which an older sum is forgotten, and at worst listed twice


@inlined
def sum_home(tag: np.uint64) -> np.uint64:
    """Where the search for a sum begins."""
    return tag >> np.uint64(40) & np.uint64(SUM_TABLE - 1)


@inlined
def common_home(common: Records, tag: np.uint64) -> np.uint64:
    """The only place where a common sum can be. The table's length is a power of 2."""
    return tag >> np.uint64(32) & np.uint64(len(common) - 1)


@inlined
def sum_operand(
    buffers: Buffers, summands: Indices, tag: np.uint64, site: int, ends: Records, begin: int
) -> int:
    """The operand that sums the amplitudes marked on a site's plain neighbours, along the bonds of one kind.

    Returns NO_SUM if the draft has no room for the sum.
    """
    used, home, common = buffers.counts[0], sum_home(tag), buffers.common[common_home(buffers.common, tag)]
    if common.tag == tag:
        return common.operand
    for probe in range(_PROBES):
        known = buffers.sums[(home + np.uint64(probe)) & np.uint64(SUM_TABLE - 1)]
        if known.tag == tag:
            return known.operand
        if not known.tag:
            break
    first = last = used.summands
    if first + len(ends) > SUMMAND_LIMIT:
        return NO_SUM
    for at in range(np.uint64(begin), np.uint64(ends[np.uint64(begin)].kind_stop)):
        amplitude = buffers.marks[np.uint64(site + ends[at].step)].plain
        summands[np.uint64(last)] = amplitude + CONTINUED
        last += amplitude != 0
    summands[np.uint64(last - 1)] -= CONTINUED
    known.tag, known.operand = tag, used.first_sum + first
    used.summands, used.sums = last, used.sums + 1
    return used.first_sum + first
