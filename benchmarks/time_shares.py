"""Which work the ground-state jobs of `benchmarks.run targets` spend their time on.

    python -m benchmarks.time_shares

Each job is solved in this process, so the start of a process is left out. Shares are of the time on the clock.
"""

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from typing import Any
from unittest.mock import patch

import ccmtui
from benchmarks.run import TARGETS, by_name, print_header, print_row
from ccmengine.clusters.family import Family
from ccmengine.clusters.series import Series
from ccmengine.jobs.plan import Plan
from ccmengine.tape.blocks import Blocks

WORK = {
    "Listing": ((Plan, "family"), (Family, "prepare_catalogue"), (Series, "__init__")),
    "Building": ((Blocks, "__init__"),),
    "Passes": ((Blocks, "run"),),
    "Series": ((Series, "exponentials"), (Series, "times"), (Series, "times_transposed")),
}


def seconds_of(model: str, options: dict[str, Any]) -> tuple[float, Counter[str]]:
    """The seconds of a job in all, and for each kind of work. A call within another counts for the outer one."""
    seconds, busy = Counter[str](), threading.Lock()

    def timed(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            if not busy.acquire(blocking=False):
                return method(*arguments, **named)
            began = perf_counter()
            try:
                return method(*arguments, **named)
            finally:
                seconds.update({name: perf_counter() - began})
                busy.release()

        return call

    with ExitStack() as patches:
        for name, methods in WORK.items():
            for kind, method in methods:
                patches.enter_context(patch.object(kind, method, timed(name, getattr(kind, method))))
        began = perf_counter()
        ccmtui.solve(model, **options)
        return perf_counter() - began, seconds


if __name__ == "__main__":
    ccmtui.solve("square", orders=8, sweep="delta=1:2:0.2")  # loads the kernels
    print_header("Work", "s", *WORK, "The rest")
    for target in (target for target in TARGETS if "spectrum" not in target):
        model, *words = target.split()
        whole, seconds = seconds_of(model, by_name(*words))
        shares = [*(seconds[name] for name in WORK), whole - seconds.total()]
        print_row(f"`{target}`", f"{whole:.1f}", *(f"{share / whole:.0%}" for share in shares))
