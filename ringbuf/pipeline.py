"""How a helper is compiled: as far as LLVM's IR, which is optimised only inside an entry point.

Left alone, Numba optimises each helper and makes machine code of it, with all that it calls, and
then does so again for every caller. Nothing ever runs that code.
"""

from typing import Any

from numba.core import codegen, compiler


class _IrOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return self if self._finalized else self._codegen

    def set_env(self, name: str, environment: object) -> None:
        """With no machine code there is nowhere to put it."""


class HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
        super().__init__(typing, target, _IrOnly(target.codegen(), "helper"), *rest)
