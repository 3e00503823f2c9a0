"""Calling a compiled function by its address, so that the caller's machine code does not depend on it.

A kernel that took a user's function itself would be compiled anew for every model, and could not be cached.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic, is_jitted

MATRIX = types.float64[:, ::1]


def address(function: Any, signature: Any) -> int | None:
    """Where the machine code for exactly this signature is, if `function` is Numba's and has such code.

    The address is good for as long as `function` is kept.
    """
    if not is_jitted(function):
        return None
    compiled = function.overloads.get(signature.args)
    if compiled is None or compiled.objectmode or compiled.signature.return_type != signature.return_type:
        return None
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def caller(signature: Any) -> Any:
    """``call(address, arguments)`` for use in kernels, with the arguments as a tuple. Exceptions pass through."""

    @intrinsic
    def call(typing: Any, where: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            convention, result_type = context.call_conv, signature.return_type
            kind = convention.get_function_type(result_type, signature.args)
            function = builder.inttoptr(values[0], kind.as_pointer())
            passed = [
                context.cast(builder, builder.extract_value(values[1], i), given, wanted)
                for i, (given, wanted) in enumerate(zip(arguments, signature.args, strict=True))
            ]
            status, result = convention.call_function(builder, function, result_type, signature.args, passed)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(types.int64, arguments), generate

    return call
