"""Compiling a subroutine only as far as the kernels that take it in need it.

numba optimises every function, with all that it calls, and makes machine code of it. A subroutine's is never run,
since each kernel has its own copy. On a release of numba whose internals differ, it is made all the same.
"""

from contextlib import suppress
from functools import cache
from typing import Any

_REPLACED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "codegen")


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
