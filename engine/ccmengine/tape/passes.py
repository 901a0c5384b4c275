"""The two loops over a segment of the tape, for any kind of number. The formulas are in format.py.

Each begins by gathering what the segment reads into rows of `scratch`, and ends by scattering what it wrote.
"""

from typing import Any

import numpy as np

from ccmengine.core.arrays import Indices, Record, Records
from ccmengine.kernels.compiling import inlined, kernel, subroutine
from ccmengine.kernels.numbers import add, get, prefetch, put, zero
from ccmengine.tape.format import Segment
from ccmengine.tape.sums import gather_sums, scatter_sums

SCRATCH_ROWS = 8
_ONE = np.uint64(1)


@subroutine
def _gather(source: Records, indices: Indices, target: Records) -> None:
    for at in range(len(indices)):
        put(target, at, get(source, indices[at]))


@subroutine
def _scatter(source: Records, indices: Indices, target: Records) -> None:
    for at in range(len(indices)):
        add(target, indices[at], get(source, at))


@inlined
def clear(array: Records, count: int) -> None:
    for at in range(count):
        put(array, at, zero(array))


@inlined
def evaluate_nodes(nodes: Records, products: Records, operands: Records, first: int) -> None:
    """Write the value of each node to the operands, from place `first` on."""
    for node in nodes:
        even = odd = zero(operands)  # two sums, so that an addition need not wait for the one before
        at, stop = np.uint64(node.begin), np.uint64(node.end)
        while at + _ONE < stop:
            even += get(operands, products[at].left) * get(operands, products[at].right)
            odd += get(operands, products[at + _ONE].left) * get(operands, products[at + _ONE].right)
            at += np.uint64(2)
        if at < stop:
            even += get(operands, products[at].left) * get(operands, products[at].right)
        put(operands, first, node.scale * (even + odd))
        first += 1


@inlined
def fill_slots(couplings: Records, weights: Records, operands: Records, slots: Records, count: int) -> None:
    clear(slots, count)
    for coupling in couplings:
        strength = coupling.coefficient * get(weights, coupling.part)
        add(slots, coupling.slot, strength * get(operands, coupling.operand))


@inlined
def take_step(step: Record, slots: Records) -> Any:
    """Add a step's slots to its parent's value, push the sum on the stack, and return it."""
    value = (get(slots, step.a) + get(slots, step.b)) + (get(slots, step.c) + get(slots, step.d))
    value += get(slots, step.parent)
    put(slots, step.parent + _ONE, value)
    return value


@inlined
def step_back(step: Record, seed: Any, along_slots: Records) -> None:
    """The transpose of `take_step`, where `seed` is the gradient in the value that it returns."""
    gradient = get(along_slots, step.parent + _ONE) + seed
    put(along_slots, step.parent + _ONE, zero(along_slots))
    add(along_slots, step.parent, gradient)
    add(along_slots, step.a, gradient)
    add(along_slots, step.b, gradient)
    add(along_slots, step.c, gradient)
    add(along_slots, step.d, gradient)


@kernel
def forward(
    segment: Segment, weights: Records, multiples: Records, c: Records, scratch: Records, result: Records
) -> None:
    """result += the segment's share of H exp(S). `multiples` are those of t; see amplitude_index."""
    operands, rests, rows, slots = scratch[0], scratch[1], scratch[2], scratch[3]
    clear(operands, segment.sections[-1].operands)
    gather_sums(multiples, segment.operands, operands)
    _gather(c, segment.rests, rests)
    clear(rows, len(segment.rows))
    for section in range(len(segment.sections) - 1):
        begin, end = segment.sections[section], segment.sections[section + 1]
        evaluate_nodes(segment.nodes[begin.node : end.node], segment.products, operands, 0)
        fill_slots(segment.couplings[begin.coupling : end.coupling], weights, operands, slots, end.slots)
        for step in segment.steps[begin.step : end.step]:
            add(rows, step.row, take_step(step, slots) * get(rests, step.rest))
    _scatter(rows, segment.rows, result)


@kernel
def adjoint(
    segment: Segment,
    weights: Records,
    multiples: Records,
    c: Records,
    seeds: Records,
    scratch: Records,
    along_multiples: Records,
    along_c: Records,
    result: Records,
    along_weights: Records,
) -> None:
    """Add the gradient of seeds . result, with the result of `forward`, to the arrays `along`.

    The way back needs no values but the operands', so it comes first, and finds the nodes' values as it goes.
    That leaves little to do for `result` itself and for `along_weights`, which are added to unless they are empty.
    """
    operands, rests, row_seeds, slots = scratch[0], scratch[1], scratch[2], scratch[3]
    along_operands, along_rests, along_slots, rows = scratch[4], scratch[5], scratch[6], scratch[7]
    clear(operands, segment.sections[-1].operands)
    gather_sums(multiples, segment.operands, operands)
    _gather(c, segment.rests, rests)
    _gather(seeds, segment.rows, row_seeds)
    clear(along_operands, segment.sections[-1].operands)
    clear(along_rests, len(segment.rests))
    clear(rows, len(segment.rows) if len(result) else 0)
    for section in range(len(segment.sections) - 1):
        begin, end = segment.sections[section], segment.sections[section + 1]
        nodes, steps = segment.nodes[begin.node : end.node], segment.steps[begin.step : end.step]
        couplings = segment.couplings[begin.coupling : end.coupling]
        clear(along_slots, end.slots)
        for ahead in range(0, len(steps), 4):  # memory streams twice as fast forwards
            prefetch(steps, ahead)
        for back in range(len(steps)):
            step = steps[np.uint64(len(steps) - 1 - back)]
            step_back(step, get(row_seeds, step.row) * get(rests, step.rest), along_slots)
        for coupling in couplings:
            strength = coupling.coefficient * get(weights, coupling.part)
            add(along_operands, coupling.operand, strength * get(along_slots, coupling.slot))
        evaluate_nodes(nodes[end.pair_nodes :], segment.products, operands, end.pair_nodes)
        _nodes_back(nodes, end.pair_nodes, segment.products, operands, along_operands)
        fill_slots(couplings, weights, operands, slots, end.slots)
        if len(along_weights):
            for coupling in couplings:
                gradient = coupling.coefficient * get(along_slots, coupling.slot)
                add(along_weights, coupling.part, gradient * get(operands, coupling.operand))
        for step in steps:
            value = take_step(step, slots)
            add(along_rests, step.rest, value * get(row_seeds, step.row))
            if len(result):
                add(rows, step.row, value * get(rests, step.rest))
    if len(result):
        _scatter(rows, segment.rows, result)
    scatter_sums(along_operands, segment.operands, along_multiples)
    _scatter(along_rests, segment.rests, along_c)


@inlined
def _nodes_back(
    nodes: Records, pair_nodes: int, products: Records, operands: Records, along: Records
) -> None:
    """Pass the nodes' gradients on to their factors, and find their values on the way."""
    others = len(nodes) - pair_nodes
    for turn in range(len(nodes)):
        index = len(nodes) - 1 - turn if turn < others else turn - others  # pair nodes may go forwards
        node, value = nodes[index], zero(operands)
        gradient = node.scale * get(along, index)
        put(along, index, value)
        for at in range(np.uint64(node.begin), np.uint64(node.end)):
            left, right = products[at].left, products[at].right
            left_value, right_value = get(operands, left), get(operands, right)
            value += left_value * right_value
            add(along, left, gradient * right_value)
            add(along, right, gradient * left_value)
        put(operands, index, node.scale * value)
