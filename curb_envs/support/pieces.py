"""Compiling a function only as far as it takes to inline it.

A kernel is made of a hundred small pieces. numba would optimise each on its own, with all that it
calls, and make machine code of it that nothing runs. Here that is done once, to the whole kernel.
"""

import gc
import inspect
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import codegen, compiler, typing
from numba.core.registry import cpu_target
from numba.extending import lower_cast, models, register_model


class Piece:
    """A function, and its code for each signature.

    Args:
        options: Those of `numba.jit`.
        apart: Whether the arrays in its arguments never overlap. LLVM can be told that only of a
            function's own pointers, so such a piece takes its tuples apart, and is not inlined.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], apart: bool) -> None:
        self.function, self._options, self._apart = function, options, apart
        self._compiled: dict[tuple[Any, ...], Any] = {}

    @cached_property
    def _parameters(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def signature(self, arguments: Any, keywords: Any) -> Any:
        """Compile for a call with these types, if that has not been done."""
        kinds = typing.fold_arguments(
            self._parameters,
            arguments,
            keywords,
            lambda _, __, kind: types.unliteral(kind) if self._apart else as_parameter(kind),
            lambda _, __, default: types.Omitted(default),
            lambda _, __, kinds: types.StarArgTuple(kinds),
        )
        if kinds not in self._compiled:
            with _without_collecting():
                self._compiled[kinds] = self._compile(kinds)
        return self._compiled[kinds].signature.replace(pysig=self._parameters)

    def _compile(self, kinds: tuple[Any, ...]) -> Any:
        target, flags = cpu_target.target_context, compiler.Flags()
        options = {**self._options, "nopython": True, "forceinline": not self._apart}
        cpu_target.options.parse_as_flags(flags, options)
        flags.no_compile = flags.no_cpython_wrapper = True
        flags.noalias = self._apart
        library = _Unoptimised(target.codegen(), self.function.__qualname__)
        result = compiler.compile_extra(
            cpu_target.typing_context, target, self.function, kinds, None, flags, {}, library
        )
        if self._apart:
            # Another process may have stored other code under the same name.
            compiled = library.get_function(result.fndesc.llvm_func_name)
            compiled.name, result.fndesc.mangled_name = (f"{compiled.name}_{uuid.uuid4().hex}",) * 2
        target.insert_user_function((self, kinds), result.fndesc, [library])
        return result


class PieceType(types.Callable, types.Dummy):
    """What numba sees of a function: the piece that `choose` picks for the arguments' types."""

    def __init__(self, name: str, choose: Callable[[Any], Piece]) -> None:
        self._choose = choose
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self._choose

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return self._choose(arguments).signature(arguments, keywords)

    def get_call_signatures(self) -> tuple[Any, bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> Any:
        return self._choose(signature.args), signature.args


register_model(PieceType)(models.OpaqueModel)


class _Unoptimised(codegen.JITCodeLibrary):
    """LLVM's code for one piece. It is joined to what it calls only when a kernel asks for it."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if (
                function.blocks
                and "alwaysinline" not in function.attributes
                and not function.linkage
            ):
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def _optimize_functions(self, module: Any) -> None:
        # Just enough that the copies which inlining makes are small.
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_dead_code_elimination_pass()
        passes.run(module, self._codegen._pass_builder())

    def _get_module_for_linking(self) -> Any:
        pieces: list[Any] = [self]
        others: list[Any] = []
        for piece in pieces:
            for library in piece._linking_libraries:
                found = pieces if isinstance(library, _Unoptimised) else others
                if library not in found:
                    found.append(library)
        module = self._final_module.clone()
        for piece in pieces[1:]:
            module.link_in(piece._final_module, preserve=True)
        for library in others:
            module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # To be dropped, once inlined.
        return module


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes millions of objects, which Python would keep searching for cycles."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class Whole(types.NamedTuple):
    """A named tuple that is passed as one value.

    numba would take it apart at every call, into a dozen arguments for each array inside.
    """

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.instance_class.__name__, ()

    def unify(self, context: Any, other: Any) -> Any:
        return self if as_parameter(other) == self else None


@register_model(Whole)
class _WholeModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


@lower_cast(types.NamedTuple, Whole)
def _keep_whole(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return value


def as_parameter(kind: Any) -> Any:
    """The type as which a piece takes an argument. A constant gets no version of its own."""
    if type(kind) is types.NamedTuple:
        return Whole(kind.types, kind.instance_class)
    if type(kind) is types.UniTuple:
        return types.UniTuple(as_parameter(kind.dtype), kind.count)
    return types.unliteral(kind)
