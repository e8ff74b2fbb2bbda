"""How a helper is compiled: as far as LLVM's IR, which is optimised only inside an entry point.

Left alone, Numba optimises each helper and makes machine code of it, with all that it calls, and
then does so again for every caller. Nothing ever runs that code.
"""

from typing import Any

from numba.core import codegen, compiler


class _IrOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:  # LLVM takes minutes over one function with all in it
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def all_needed(self, found: dict[Any, None]) -> dict[Any, None]:
        found[self] = None
        for each in self._linking_libraries:
            if each not in found:
                found |= each.all_needed(found) if isinstance(each, _IrOnly) else {each: None}
        return found

    def _get_module_for_linking(self) -> Any:
        """Only an entry point asks, so each helper is linked once and not at every level."""
        own_module = codegen.JITCodeLibrary._get_module_for_linking  # noqa: SLF001
        parts = [own_module(each) for each in self.all_needed({})]
        whole = parts[0].clone()
        for part in parts[1:]:  # callers first, or what nothing calls yet would be left out
            whole.link_in(part, preserve=True)
        return whole

    @property
    def codegen(self) -> Any:
        return self if self._finalized else self._codegen

    def set_env(self, name: str, environment: object) -> None:
        """With no machine code there is nowhere to put it."""


class HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
        super().__init__(typing, target, _IrOnly(target.codegen(), "helper"), *rest)
