"""The machine code of a fused loop, which evaluates one formula in some rows of (·, n) arrays.

The code depends on the formula alone. The arrays, the numbers and the rows are data, so one compilation serves all
sizes, all index patterns and all time steps.
"""

import ctypes
import enum
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from dlr_mpi.kernels import native
from dlr_mpi.kernels.entrywise import FORMULAS, LONG
from dlr_mpi.kernels.lanes import DOUBLE, INTEGER, Lanes, Sum, loop

# A formula with more long functions than this calls them. Copies of them would take long to compile.
_MOST_INLINED = 4
_INDEX = ir.IntType(32)


class Read(enum.Enum):
    """The instructions that read memory, as (kind, view, *arrays). The view picks the row i."""

    NUMBER = 0  # array[0]
    ENTRY = 1  # array[i]
    ROW = 2  # array[i, :]
    DENSE = 3  # matrix[i] @ array, and the instruction ends with the matrix's number of columns
    SPARSE = 4  # the same for a CSR matrix, with the arrays (entries, array, starts, columns)


# An instruction is a `Read`, or a key of `FORMULAS` with the numbers of earlier instructions. The last is the result.
Formula = tuple[tuple[Any, ...], ...]

# The arguments are (addresses, arrays, views, rows, n). Array a is at addresses[arrays[a]], and array 0 is the result.
# `views` is a table of row numbers with a column for each view, and view 0 is that of the result.
_SIGNATURE = ir.FunctionType(
    ir.VoidType(), [*[INTEGER.as_pointer()] * 2, _INDEX.as_pointer(), INTEGER, INTEGER]
)
_CALLABLE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
_compiled: dict[tuple[Formula, int], Callable[..., None]] = {}
_names = (f"dlr_mpi_fused_{number}" for number in itertools.count())


def compiled(formulas: Sequence[Formula], width: int) -> list[Callable[..., None]]:
    """A function for each formula, for `width` columns or more."""
    new = {formula: next(_names) for formula in formulas if (formula, width) not in _compiled}
    if new:
        module = ir.Module()
        for formula, name in new.items():
            _Loop(ir.Function(module, _SIGNATURE, name), formula, width).emit()
        native.load(module)
        _compiled.update({(formula, width): _CALLABLE(native.address(name)) for formula, name in new.items()})
    return [_compiled[formula, width] for formula in formulas]


class _Loop:
    """Writes the function for one formula."""

    def __init__(self, function: ir.Function, formula: Formula, width: int) -> None:
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._formula, self._width = formula, width
        self._addresses, self._arrays, self._views, self._rows, self._n = function.args
        self._inline = sum(instruction[0] in LONG for instruction in formula) <= _MOST_INLINED

    def emit(self) -> None:
        builder = self._builder
        reads = {i: read for i, read in enumerate(self._formula) if isinstance(read[0], Read)}
        views = 1 + max(read[1] for read in reads.values())
        last = builder.sub(self._n, INTEGER(self._width))
        result = self._array(0)
        arrays = {
            i: [self._array(a) for a in (named[:-1] if kind is Read.DENSE else named)]
            for i, (kind, _, *named) in reads.items()
        }
        with loop(builder, INTEGER(0), self._rows) as count:
            line = builder.gep(self._views, [builder.mul(count, INTEGER(views))])
            rows = [builder.zext(self._at(line, INTEGER(view)), INTEGER) for view in range(views)]
            readers = {i: self._reader(read, rows[read[1]], *arrays[i]) for i, read in reads.items()}
            with loop(builder, INTEGER(0), self._n, self._width) as first:
                # A last vector that would pass the row's end overlaps the one before it.
                column = builder.select(builder.icmp_signed("<", first, last), first, last)
                values: list[Lanes] = []
                for i, (kind, *operands) in enumerate(self._formula):
                    values.append(
                        readers[i](column) if i in reads else self._apply(kind, [values[j] for j in operands])
                    )
                values[-1].store(self._cell(result, rows[0], column))
        builder.ret_void()

    def _reader(self, read: tuple[Any, ...], row: Any, *arrays: Any) -> Callable[[Any], Lanes]:
        """Does what is needed once in a row, and returns what gives the value at a column."""
        builder, kind = self._builder, read[0]
        if kind in (Read.NUMBER, Read.ENTRY):
            value = self._number(arrays[0], row if kind is Read.ENTRY else INTEGER(0))
            return lambda column: value
        if kind is Read.ROW:
            return lambda column: self._vector(arrays[0], row, column)
        if kind is Read.DENSE:
            line = builder.gep(arrays[0], [builder.mul(row, INTEGER(read[-1]))])
            weights = [self._number(line, INTEGER(j)) for j in range(read[-1])]

            def dense(column: Any) -> Lanes:
                total = weights[0] * self._vector(arrays[1], INTEGER(0), column)
                for j, weight in enumerate(weights[1:], 1):
                    total = weight.times_plus(self._vector(arrays[1], INTEGER(j), column), total)
                return total

            return dense
        starts, columns = (builder.bitcast(array, INTEGER.as_pointer()) for array in arrays[2:])
        low, high = self._at(starts, row), self._at(starts, builder.add(row, INTEGER(1)))

        def sparse(column: Any) -> Lanes:
            total = Sum.zero(builder, self._width)
            with loop(builder, low, high) as j:
                # This is not fused, so that differences of equal numbers are exactly zero.
                term = self._number(arrays[0], j) * self._vector(arrays[1], self._at(columns, j), column)
                total.set(total.get() + term)
            return total.get()

        return sparse

    def _apply(self, function: Any, operands: list[Lanes]) -> Lanes:
        if self._inline or function not in LONG:
            return FORMULAS[function](*operands)
        module, name = self._builder.module, f"long_{getattr(function, '__name__', function)}"
        if name not in module.globals:
            kind = operands[0].value.type
            called = ir.Function(module, ir.FunctionType(kind, [kind] * len(operands)), name)
            called.linkage = "internal"
            inner = ir.IRBuilder(called.append_basic_block())
            inner.ret(FORMULAS[function](*(Lanes(inner, argument) for argument in called.args)).value)
        return Lanes(self._builder, self._builder.call(module.globals[name], [x.value for x in operands]))

    def _at(self, pointer: Any, index: Any) -> Any:
        return self._builder.load(self._builder.gep(pointer, [index]))

    def _array(self, number: int) -> Any:
        where = self._at(self._addresses, self._at(self._arrays, INTEGER(number)))
        return self._builder.inttoptr(where, DOUBLE.as_pointer())

    def _number(self, array: Any, index: Any) -> Lanes:
        return Lanes.splat(self._builder, self._at(array, index), self._width)

    def _cell(self, array: Any, row: Any, column: Any) -> Any:
        return self._builder.gep(self._builder.gep(array, [self._builder.mul(row, self._n)]), [column])

    def _vector(self, array: Any, row: Any, column: Any) -> Lanes:
        return Lanes.load(self._builder, self._cell(array, row, column), self._width)
