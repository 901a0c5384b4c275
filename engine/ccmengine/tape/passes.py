"""The three loops over a segment of the tape: values, tangents and adjoints. The formulas are in tape.py.

Each begins by gathering what the segment reads into rows of `scratch`, and ends by scattering what it wrote.
"""

import numpy as np

from ccmengine.arrays import Indices, Record, Records, Vector
from ccmengine.kernels import inlined, kernel, prefetch, subroutine, sum_five, two_dual_products
from ccmengine.tape.format import Segment

SCRATCH_ROWS = 7
_ONE = np.uint64(1)


@subroutine
def _gather(source: Vector, indices: Indices, target: Vector) -> None:
    for at in range(len(indices)):
        target[at] = source[indices[at]]


@subroutine
def _scatter(source: Vector, indices: Indices, target: Vector) -> None:
    for at in range(len(indices)):
        target[indices[at]] += source[at]


@inlined
def _clear(array: Vector, count: int) -> None:
    for at in range(np.uint64(count)):
        array[at] = 0.0


@inlined
def _evaluate_nodes(nodes: Records, products: Records, operands: Vector, first: int) -> None:
    target = np.uint64(first)
    for node in nodes:
        even = odd = 0.0  # two sums, so that an addition need not wait for the one before
        at, stop = np.uint64(node.begin), np.uint64(node.end)
        while at + _ONE < stop:
            even += operands[products[at].left] * operands[products[at].right]
            odd += operands[products[at + _ONE].left] * operands[products[at + _ONE].right]
            at += np.uint64(2)
        if at < stop:
            even += operands[products[at].left] * operands[products[at].right]
        operands[target] = node.scale * (even + odd)
        target += _ONE


@inlined
def _fill_slots(couplings: Records, weights: Vector, operands: Vector, slots: Vector, count: int) -> None:
    _clear(slots, count)
    for coupling in couplings:
        slots[coupling.slot] += coupling.coefficient * weights[coupling.part] * operands[coupling.operand]


@inlined
def _take_step(step: Record, slots: Vector) -> float:
    value = (slots[step.a] + slots[step.b]) + (slots[step.c] + slots[step.d]) + slots[step.parent]
    slots[step.parent + _ONE] = value
    return value


@kernel
def forward(
    segment: Segment, weights: Vector, multiples: Vector, c: Vector, scratch: Vector, result: Vector
) -> None:
    """result += the segment's share of H exp(S). `multiples` are those of t; see amplitude_index."""
    operands, rests, rows, slots = scratch[0], scratch[1], scratch[2], scratch[3]
    _gather(multiples, segment.operands, operands)
    _gather(c, segment.rests, rests)
    _clear(rows, len(segment.rows))
    for unit in range(len(segment.units) - 1):
        begin, end = segment.units[unit], segment.units[unit + 1]
        _evaluate_nodes(segment.nodes[begin.node : end.node], segment.products, operands, 0)
        _fill_slots(segment.couplings[begin.coupling : end.coupling], weights, operands, slots, end.slots)
        for step in segment.steps[begin.step : end.step]:
            rows[step.row] += _take_step(step, slots) * rests[step.rest]
    _scatter(rows, segment.rows, result)


@inlined
def _dual_product(x: complex, y: complex) -> complex:
    return complex(x.real * y.real, x.real * y.imag + x.imag * y.real)


@kernel
def tangent(
    segment: Segment,
    weights: Vector,
    multiples: Vector,
    c: Vector,
    scratch: Vector,
    rows: Vector,
    result: Vector,
) -> None:
    """result += the derivative of `forward`.

    Inputs and scratch hold dual numbers, stored as complex ones: value + derivative i. So one cache line serves both.
    """
    operands, rests, slots, products = scratch[0], scratch[1], scratch[2], segment.products
    _gather(multiples, segment.operands, operands)
    _gather(c, segment.rests, rests)
    _clear(rows, len(segment.rows))
    for unit in range(len(segment.units) - 1):
        begin, end = segment.units[unit], segment.units[unit + 1]
        target = np.uint64(0)
        for node in segment.nodes[begin.node : end.node]:
            total, at, stop = 0j, np.uint64(node.begin), np.uint64(node.end)
            while at + _ONE < stop:
                first, second = products[at], products[at + _ONE]
                total += two_dual_products(operands, first.left, first.right, second.left, second.right)
                at += np.uint64(2)
            if at < stop:
                total += _dual_product(operands[products[at].left], operands[products[at].right])
            operands[target] = complex(node.scale * total.real, node.scale * total.imag)
            target += _ONE
        _clear(slots, end.slots)
        for coupling in segment.couplings[begin.coupling : end.coupling]:
            dual = _dual_product(weights[coupling.part], operands[coupling.operand])
            slots[coupling.slot] += complex(
                coupling.coefficient * dual.real, coupling.coefficient * dual.imag
            )
        for step in segment.steps[begin.step : end.step]:
            dual = sum_five(slots, step.parent + _ONE, step.a, step.b, step.c, step.d, step.parent)
            rows[step.row] += _dual_product(dual, rests[step.rest]).imag
    _scatter(rows, segment.rows, result)


@kernel
def adjoint(
    segment: Segment,
    weights: Vector,
    multiples: Vector,
    c: Vector,
    seeds: Vector,
    scratch: Vector,
    along_multiples: Vector,
    along_c: Vector,
) -> None:
    """Add the gradient of seeds . result, with the result of `forward`, to the last two arrays.

    The way back needs no values but the operands', so it comes first, and finds the nodes' values as it goes.
    """
    operands, rests, row_seeds, slots = scratch[0], scratch[1], scratch[2], scratch[3]
    along_operands, along_rests, along_slots = scratch[4], scratch[5], scratch[6]
    _gather(multiples, segment.operands, operands)
    _gather(c, segment.rests, rests)
    _gather(seeds, segment.rows, row_seeds)
    _clear(along_operands, len(segment.operands))
    _clear(along_rests, len(segment.rests))
    for unit in range(len(segment.units) - 1):
        begin, end = segment.units[unit], segment.units[unit + 1]
        nodes, steps = segment.nodes[begin.node : end.node], segment.steps[begin.step : end.step]
        couplings = segment.couplings[begin.coupling : end.coupling]
        _clear(along_slots, end.slots)
        _steps_back(steps, row_seeds, rests, along_slots)
        for coupling in couplings:
            strength = coupling.coefficient * weights[coupling.part]
            along_operands[coupling.operand] += strength * along_slots[coupling.slot]
        _evaluate_nodes(nodes[end.pair_nodes :], segment.products, operands, end.pair_nodes)
        _nodes_back(nodes, end.pair_nodes, segment.products, operands, along_operands)
        _fill_slots(couplings, weights, operands, slots, end.slots)
        for step in steps:
            along_rests[step.rest] += _take_step(step, slots) * row_seeds[step.row]
    _scatter(along_operands, segment.operands, along_multiples)
    _scatter(along_rests, segment.rests, along_c)


@inlined
def _steps_back(steps: Records, row_seeds: Vector, rests: Vector, along_slots: Vector) -> None:
    for ahead in range(0, len(steps), 4):  # memory streams twice as fast forwards
        prefetch(steps, ahead)
    for back in range(len(steps)):
        step = steps[np.uint64(len(steps) - 1 - back)]
        gradient = along_slots[step.parent + _ONE] + row_seeds[step.row] * rests[step.rest]
        along_slots[step.parent + _ONE] = 0.0
        along_slots[step.parent] += gradient
        along_slots[step.a] += gradient
        along_slots[step.b] += gradient
        along_slots[step.c] += gradient
        along_slots[step.d] += gradient


@inlined
def _nodes_back(nodes: Records, pair_nodes: int, products: Records, operands: Vector, along: Vector) -> None:
    others = len(nodes) - pair_nodes
    for turn in range(len(nodes)):
        index = len(nodes) - 1 - turn if turn < others else turn - others  # pair nodes may go forwards
        node, value = nodes[index], 0.0
        gradient, along[index] = node.scale * along[index], 0.0
        for at in range(np.uint64(node.begin), np.uint64(node.end)):
            left, right = products[at].left, products[at].right
            left_value, right_value = operands[left], operands[right]
            value += left_value * right_value
            along[left] += gradient * right_value
            along[right] += gradient * left_value
        operands[index] = node.scale * value
