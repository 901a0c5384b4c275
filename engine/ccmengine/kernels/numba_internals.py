"""Every use of numba beyond its documented interface.

Each only saves time or shows progress. On a release where one differs, kernels are compiled without it and give
the same numbers.
"""

import pickle
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

_REPLACED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "codegen")


def known_options(**options: Any) -> dict[str, Any]:
    """Those of the compiler's undocumented options that this release has."""
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
    return {}


def watching_compiles(
    started: Callable[[str], None], finished: Callable[[], None]
) -> AbstractContextManager[None]:
    """A context that gives `started` the module of each compiled function, and calls `finished` after a kernel."""
    with suppress(ImportError, AttributeError):
        from numba.core import event

        class Listener(event.Listener):
            depth = 0  # a kernel compiles its subroutines on the way

            def on_start(self, begun: Any) -> None:
                self.depth += 1
                with suppress(AttributeError, KeyError):
                    started(begun.data["dispatcher"].py_func.__module__)

            def on_end(self, ended: Any) -> None:
                self.depth -= 1
                if not self.depth:
                    finished()

        return event.install_listener("numba:compile", Listener())
    return nullcontext()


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
    """A compiled kernel as the cache stores it."""
    from numba.core.serialize import dumps

    if compiled.library.has_dynamic_globals:
        raise ValueError("the code holds addresses that are valid only in this process")
    return dumps(compiled._reduce())


def from_bytes(content: bytes, context: Any) -> Any:
    """Load a stored kernel. numba's own cache first imports all that it can compile, a third of a small run."""
    from numba.core.compiler import CompileResult

    return CompileResult._rebuild(context, *pickle.loads(content))


@cache
def linking_options() -> dict[str, Any]:
    """Options of `numba.njit`."""
    with suppress(ImportError):
        from numba.core.codegen import JITCodeLibrary
        from numba.core.compiler import Compiler

        if not all(hasattr(JITCodeLibrary, name) for name in _REPLACED):
            return {}

        class Library(JITCodeLibrary):
            def _optimize_functions(self, module: Any) -> None:
                module.data_layout = self._codegen._data_layout

            def _optimize_final_module(self) -> None:
                pass

            def _finalize_final_module(self) -> None:
                self._finalized = True

            @property
            def codegen(self) -> Any:
                return _WithoutMachineCode(self._codegen)

        class Pipeline(Compiler):
            def compile_extra(self, function: Any) -> Any:
                self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
                return super().compile_extra(function)

        return {"pipeline_class": Pipeline}
    return {}


class _WithoutMachineCode:
    """A code generator that has no global variable to keep a function's environment in."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass
