"""The tangent of a segment along Bloch waves, and its transpose. Values have one lane, and their changes several.

Where the wave changes Sz the tape is `one_sided`. A charged core then changes only through the left factors of
its pair nodes and through its other nodes, and a core of charge 0 only through its spectators.
"""

from typing import Any, NamedTuple

import numpy as np

from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels import add, get, inlined, kernel, prefetch, put, subroutine, zero
from ccmengine.tape.bloch_builder import CELL_LIMIT, CELL_SHIFT, MULTIPLE_SHIFT
from ccmengine.tape.format import CONTINUED, Segment
from ccmengine.tape.passes import clear, evaluate_nodes, fill_slots, take_step

_ONE = np.uint64(1)
_AHEAD = 16  # entries of a list, about as many as the cache fetches at once


class Values(NamedTuple):
    """The ground state, and room for a segment's operands and slots."""

    weights: Records
    t: Records
    c: Records
    operands: Records
    slots: Records


class Changes(NamedTuple):
    """What a Bloch wave adds to each array of `Values` and to the rows, or in the transpose their gradients.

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
    return get(waves, np.uint64(entry >> CELL_SHIFT & CELL_LIMIT - 1))


@inlined
def _place(entry: int, table: Records) -> np.uint64:
    """Any valid place will do for an entry that does not vary. A branch would often be mispredicted."""
    return _number(entry) * np.uint64(_varies(entry, table))


@inlined
def _ahead(array: Records, index: Any) -> Any:
    return array[np.uint64(min(index + _AHEAD, len(array) - 1))]


@subroutine
def _gather_values(segment: Segment, values: Values, without: int) -> None:
    """The clusters numbered below `without` are known to have no value."""
    clear(values.operands, segment.sections[-1].operands)
    at = 0
    for entry in segment.operands:
        if entry & CONTINUED - 1 >= without:
            add(values.operands, at, float(entry >> MULTIPLE_SHIFT) * get(values.t, _number(entry)))
        at += not entry & CONTINUED


@subroutine
def _gather_changes(segment: Segment, changes: Changes) -> None:
    entries, at, total, t = segment.operands, 0, zero(changes.t), changes.t
    for index in range(len(entries)):
        entry = entries[index]
        if _varies(entry, t):
            prefetch(t, _place(_ahead(entries, index), t))
            total += float(entry >> MULTIPLE_SHIFT) * (_wave(changes.waves, entry) * get(t, _number(entry)))
        elif entry >> MULTIPLE_SHIFT:  # past the nodes, so none of the rest varies
            break
        put(changes.operands, at, total)
        goes_on = entry & CONTINUED > 0
        at, total = at + 1 - goes_on, 1.0 * goes_on * total
    clear(changes.operands[at:], segment.sections[-1].operands - at)


@subroutine
def _scatter_changes(entries: Indices, along: Changes) -> None:
    at, t = 0, along.t
    for index in range(len(entries)):
        entry = entries[index]
        if _varies(entry, t):
            prefetch(t, _place(_ahead(entries, index), t))
            gradient = _wave(along.waves, entry) * get(along.operands, at)
            add(t, _number(entry), float(entry >> MULTIPLE_SHIFT) * gradient)
        elif entry >> MULTIPLE_SHIFT:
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
    segment: Segment, section: int, values: Values, one_sided: bool, rows: Records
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
def bloch_tangent(segment: Segment, one_sided: bool, values: Values, changes: Changes) -> None:
    _gather_values(segment, values, one_sided * len(changes.t))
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
def bloch_adjoint(segment: Segment, one_sided: bool, values: Values, along: Changes) -> None:
    """Apply the transpose of the tangent to `along.rows`, and add the result to the gradients in `along`."""
    _gather_values(segment, values, one_sided * len(along.t))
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
        _steps_back(segment, segment.steps[begin.step : end.step], values.c, along)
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


@inlined
def _steps_back(segment: Segment, steps: Records, c: Records, along: Changes) -> None:
    slots = along.slots
    for back in range(len(steps)):
        step = steps[np.uint64(len(steps) - 1 - back)]
        row, gradient = segment.rows[step.row], get(slots, step.parent + _ONE)
        if _varies(row, along.rows):
            seed = _wave(along.back, row) * get(along.rows, _number(row))
            gradient += get(c, _number(segment.rests[step.rest])) * seed
        put(slots, step.parent + _ONE, zero(slots))
        for slot in (step.parent, step.a, step.b, step.c, step.d):
            add(slots, slot, gradient)
