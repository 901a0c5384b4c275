"""Searches at several momenta that take turns, so that their vectors fill the lanes of one pass."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import cast

from ccmengine.core.arrays import Vector
from ccmengine.observables.excitations.davidson import Task
from ccmengine.observables.excitations.jacobian import BlochMatrix, apply_together


def in_shared_passes(tasks: Sequence[Task[None]]) -> Iterator[None]:
    """Run tasks on Bloch matrices to their ends, and yield after each pass.

    A pass serves those that ask for the commonest kind. The others wait for company.
    """
    waiting: dict[Task[None], tuple[BlochMatrix, Vector]] = {}
    answers: dict[Task[None], Vector] = dict.fromkeys(tasks, cast(Vector, None))
    while True:
        for task, images in answers.items():
            with suppress(StopIteration):
                waiting[task] = cast(tuple[BlochMatrix, Vector], task.send(images))
        if not waiting:
            return
        alike = defaultdict(list)
        for task, (matrix, _) in waiting.items():
            alike[matrix.about, matrix.is_transposed, matrix.is_rough].append(task)
        served = max(alike.values(), key=len)
        answers = dict(zip(served, apply_together([waiting.pop(task) for task in served]), strict=True))
        yield
