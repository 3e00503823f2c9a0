"""Calling a compiled function by its address, so that the caller's machine code does not depend on it.

A kernel that took a user's function itself would be compiled anew for every model, and could not be cached.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

MATRIX = types.float64[:, ::1]


def address(function: Any, signature: Any) -> int | None:
    """Where the machine code for exactly this signature is, if `function` is Numba's and has such code.

    The address is good for as long as `function` is kept.
    """
    if not isinstance(function, Dispatcher):
        return None
    compiled = function.overloads.get(signature.args)
    if compiled is None or compiled.objectmode or compiled.signature.return_type != signature.return_type:
        return None
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _emit_call(context: Any, builder: Any, function: Any, signature: Any, kinds: Any, arguments: Any) -> Any:
    passed = [
        context.cast(builder, builder.extract_value(arguments, i), given, wanted)
        for i, (given, wanted) in enumerate(zip(kinds, signature.args, strict=True))
    ]
    convention = context.call_conv
    status, result = convention.call_function(
        builder, function, signature.return_type, signature.args, passed
    )
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result


def caller(signature: Any) -> Any:
    """``call(address, arguments)`` for use in kernels, with the arguments as a tuple. Exceptions pass through."""

    @intrinsic
    def call(typing: Any, where: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = builder.inttoptr(values[0], kind.as_pointer())
            return _emit_call(context, builder, function, signature, arguments, values[1])

        return signature.return_type(types.int64, arguments), generate

    return call


def out_of_line(function: Any) -> Any:
    """``call(arguments)`` for use in kernels, for a large kernel that has one signature.

    Numba would copy it into every caller and optimise it again, at seconds apiece. This links it by name.
    """
    (signature,) = function.nopython_signatures
    symbol = f"{function.__module__}.{function.__name__}"
    binding.add_symbol(symbol, address(function, signature))

    @intrinsic
    def call(typing: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            declared = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _emit_call(context, builder, declared, signature, arguments, values[0])

        return signature.return_type(arguments), generate

    call.function = function  # keeps the machine code alive
    return call
