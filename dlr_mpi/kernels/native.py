"""Machine code for this processor from LLVM modules, through llvmlite alone."""

import ctypes
import functools
import math
from typing import Any

import numpy as np
from llvmlite import binding, ir

_CACHE_LINE = 64  # bytes


@functools.cache
def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), opt=1, jit=True
    )


@functools.cache
def _engine() -> Any:
    """It holds all machine code for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def load(module: ir.Module) -> None:
    """Compile `module`, whose public functions must have names that no earlier module had.

    The modules are written in vector instructions, so they need no optimiser but the one that puts variables into
    registers.
    """
    parsed = binding.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = _machine().triple, str(_machine().target_data)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(parsed, binding.create_pass_builder(_machine(), binding.create_pipeline_tuning_options()))
    _engine().add_object_file(binding.ObjectFileRef.from_data(_machine().emit_object(parsed)))
    _engine().finalize_object()


def address(name: str) -> int:
    """Where a function of a loaded module is."""
    return _engine().get_function_address(name)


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
