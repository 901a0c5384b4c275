"""Every use of numba beyond its documented interface.

Each only saves time. On a release where one differs, kernels are compiled without it and give the same numbers.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def known_options(**options: Any) -> dict[str, Any]:
    """Those of the compiler's undocumented options that this release has."""
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
    return {}


def convert_argument_types(dispatcher: Any, convert: Callable[[Any], Any]) -> None:
    """Have calls from compiled code ask for `convert` of each argument's type."""
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda kinds, *rest: resolve(tuple(map(convert, kinds)), *rest)


def attach_cache(dispatcher: Any, cache: Any) -> None:
    """Lend the methods of `cache` to the dispatcher's own empty cache, which answers any other call."""
    with suppress(AttributeError):
        dispatcher._cache.load_overload = _unless_it_fails(cache.load)
        dispatcher._cache.save_overload = _unless_it_fails(cache.save)


def _unless_it_fails(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            return method(*arguments, **keywords)

    return call


# The cache calls the rest, and does without an entry if they raise.


def processor(context: Any) -> tuple[str, ...]:
    """The platform, CPU and instruction sets that code is compiled for."""
    return context.codegen().magic_tuple()


def to_bytes(compiled: Any) -> bytes:
    from numba.core.serialize import dumps

    if compiled.library.has_dynamic_globals:
        raise ValueError("the code holds addresses that are valid only in this process")
    return dumps(compiled._reduce())


def from_bytes(content: bytes, context: Any) -> Any:
    """numba's own cache first imports all that numba can compile, a third of a small run's time."""
    from numba.core.compiler import CompileResult

    return CompileResult._rebuild(context, *pickle.loads(content))
