"""Machine code from LLVM modules, through llvmlite alone.

The modules are written in vector instructions, so they need none of the optimisation that takes most of Numba's time.
"""

import ctypes
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from dlr_mpi.kernels.compile import cached
from dlr_mpi.kernels.flow import Index, Matrix, Vector
from dlr_mpi.kernels.lanes import INTEGER, Lanes, declared

_CACHE_LINE = 64  # bytes
_PARTS = {Index: 1, Lanes: 1, Vector: 3, Matrix: 5}  # the integers by which each kind of argument is passed


@functools.cache
def _processor() -> tuple[str, str]:
    """Its name and features. Numba's settings for them hold here too."""
    features = numba.config.CPU_FEATURES
    return (
        numba.config.CPU_NAME or binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten() if features is None else features,
    )


def widest() -> int:
    """The doubles in a register: 8 with AVX-512, and else taken as 4."""
    return 8 if "+avx512f" in _processor()[1].split(",") else 4


@functools.cache
def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*_processor(), opt=1, jit=True)


@functools.cache
def _engine() -> Any:
    """It holds all machine code for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _compiled(module: ir.Module) -> bytes:
    parsed = binding.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = _machine().triple, str(_machine().target_data)
    parsed.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # This puts variables into registers.
    passes.run(parsed, binding.create_pass_builder(_machine(), binding.create_pipeline_tuning_options()))
    return _machine().emit_object(parsed)


def _link(code: bytes) -> None:
    _engine().add_object_file(binding.ObjectFileRef.from_data(code))
    _engine().finalize_object()


def load(module: ir.Module) -> None:
    """Compile `module`, whose public functions must have names that no earlier module had."""
    _link(_compiled(module))


def address(name: str) -> int:
    """Where a function of a loaded module is."""
    return _engine().get_function_address(name)


class Routine:
    """A decorator that compiles a function which writes instructions, or loads its machine code from the cache.

    The annotations say what each argument is: an `Index`, a `Vector`, a `Matrix`, or `Lanes` for one double. The
    result is an integer, which is 0 unless the function leaves with another. Another routine calls it as it is, and
    a Numba kernel calls `in_kernels` with a tuple of the arguments.
    """

    def __init__(self, write: Callable[..., None]) -> None:
        self._write, self.__doc__ = write, write.__doc__
        self._kinds = [parameter.annotation for parameter in inspect.signature(write).parameters.values()]
        self._name = f"{write.__module__}.{write.__name__}"
        self._type = ir.FunctionType(INTEGER, [INTEGER] * sum(_PARTS[kind] for kind in self._kinds))
        _link(cached(write, _processor(), lambda: _compiled(self.module())))
        binding.add_symbol(self._name, address(self._name))
        self.in_kernels = intrinsic(lambda typing, given: (types.int64(given), self._call_from_numba))

    def module(self) -> ir.Module:
        function = ir.Function(ir.Module(), self._type, self._name)
        entry, body = function.append_basic_block(), function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        builder = ir.IRBuilder(body)
        parts, arguments = (Index(builder, argument) for argument in function.args), list[Any]()
        for kind in self._kinds:
            first, *sizes = (next(parts) for _ in range(_PARTS[kind]))
            if sizes:
                arguments.append(kind(first, sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]))
            else:
                arguments.append(first if kind is Index else first.splat(1).real())
        self._write(*arguments)
        if not builder.block.is_terminated:
            builder.ret(INTEGER(0))
        return function.module

    def __call__(self, *arguments: Any) -> Index:
        builder = next(argument.builder for argument in arguments if not isinstance(argument, int))
        parts = (part for argument in arguments for part in getattr(argument, "parts", [argument]))
        return Index(builder, self._call(builder, [Index(builder, 0).like(part).value for part in parts]))

    def _call(self, builder: Any, values: list[Any]) -> Any:
        return builder.call(declared(builder.module, self._name, self._type), values)

    def _call_from_numba(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for place, (kind, given) in enumerate(zip(self._kinds, signature.args[0], strict=True)):
            value = builder.extract_value(arguments[0], place)
            if kind is Index:
                values.append(context.cast(builder, value, given, types.int64))
            elif kind is Lanes:
                values.append(builder.bitcast(context.cast(builder, value, given, types.float64), INTEGER))
            else:
                array, axes = context.make_array(given)(context, builder, value), range(given.ndim)
                values.append(builder.ptrtoint(array.data, INTEGER))
                values += [
                    builder.extract_value(of, axis) for of in (array.shape, array.strides) for axis in axes
                ]
        return self._call(builder, values)


def where(array: np.ndarray) -> int:
    """The address of a contiguous array's first entry. `array.ctypes` takes five times as long."""
    is_plain = array.size and array.flags.writeable
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if is_plain else array.ctypes.data


def empty(*shape: int) -> np.ndarray:
    """As `numpy.empty`, but it begins a cache line, so that no vector of it straddles two."""
    count = math.prod(shape)
    room = np.empty(count + _CACHE_LINE // 8)
    first = -where(room) % _CACHE_LINE // 8
    return room[first : first + count].reshape(shape)
