"""Compiles a kernel and all that it calls as one module.

numba optimises each function, makes machine code and two wrappers for it, and does all that again in every caller, for
every constant argument. Here a function that is called from compiled code is only translated, once for each set of
types. This leans on numba's insides, so `compiled` imports it only for the versions of numba that it names.
"""

import copy
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import codegen, compiler, registry, types, typing


class _Module(codegen.JITCodeLibrary):
    """Optimised in one pass, where numba makes three. Unrolling would only cost time: most loops here are short."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(int(numba.config.OPT))
        tuning.loop_unrolling, tuning.loop_interleaving = False, self.interleaved
        tuning.loop_vectorization, tuning.slp_vectorization = numba.config.LOOP_VECTORIZE, numba.config.SLP_VECTORIZE
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Part(_Module):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    library: type = _Module

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.interleaved = "reassoc" in state.flags.fastmath.flags if state.flags.fastmath else False
        state.library.enable_object_caching()
        state.flags.no_cfunc_wrapper = True
        if self.library is _Part:
            state.flags.no_compile = state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _PartCompiler(_Compiler):
    library = _Part


class Kernel(registry.CPUDispatcher):
    def __init__(self, py_func: Any, locals: Any, targetoptions: dict[str, Any]) -> None:
        super().__init__(py_func, locals, targetoptions, _Compiler)
        self._parts: dict[tuple, Any] = {}
        self._part_compiler = copy.copy(self._compiler)
        self._part_compiler.pipeline_class = _PartCompiler

    def get_call_template(self, args: Any, kws: Any) -> tuple:
        """What numba asks for when it meets a call in compiled code."""
        signature, folded = self._compiler.fold_argument_types(args, kws)
        plain = tuple(map(types.misc.unliteral, folded))
        if plain not in self._parts:
            with self._compiling_counter:
                part = self._parts[plain] = self._part_compiler.compile(plain, None)
            self.targetctx.insert_user_function((self, plain), part.fndesc, [part.library])
        cases = [self._parts[plain].signature]
        return typing.make_concrete_template(self.__name__, self.__name__, cases), signature, plain, {}

    def get_overload(self, sig: Any) -> Any:
        return (self, tuple(sig)) if tuple(sig) in self._parts else super().get_overload(sig)
