import numba
import numpy as np
import pytest
import scipy.special

from dlr_mpi.kernels.entrywise import CODES, entries

SPECIAL = [
    np.nan,
    np.inf,
    0.0,
    1.0,
    2.0,
    3.0,
    0.5,
    2.5,
    5e-324,
    1e-310,
    1e-17,
    709.7,
    710.4,
    1e10,
    2.0**53,
    1e308,
]
SPECIAL = np.array(SPECIAL + [-x for x in SPECIAL])
ROUNDED = {np.sin, np.cos, np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.tanh, np.power, "expit"}
EITHER_ZERO = {
    np.maximum,
    np.minimum,
    np.fmax,
    np.fmin,
}  # NumPy's choice of 0.0 or -0.0 depends on the processor
BINARY = [function for function in CODES if getattr(function, "nin", 0) == 2]
NOTHING = np.empty(0)


_entries = entries.in_kernels
at_addresses = numba.njit(lambda *arguments: _entries(arguments))


def apply(code, a, b, c, out, fixed=-1):
    at_addresses(code, a.ctypes.data, b.ctypes.data, c.ctypes.data, fixed, out.ctypes.data, out.size)


def name(function):
    return getattr(function, "__name__", function)


def check(function, got, *operands):
    with np.errstate(all="ignore"):
        expected = (scipy.special.expit if function == "expit" else function)(*operands).astype(float)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    got, expected = got[finite], expected[finite]
    np.testing.assert_array_max_ulp(got, expected, 4 if function in ROUNDED else 0)
    if function not in EITHER_ZERO:
        np.testing.assert_array_equal(np.signbit(got), np.signbit(expected))


@pytest.mark.parametrize("function", CODES, ids=name)
def test_every_function_agrees_with_numpy(function):
    random = np.random.default_rng(0)
    count = 3 if function is np.where else getattr(function, "nin", 1)
    operands = [
        np.concatenate([special.ravel(), *(scale * random.normal(size=5001) for scale in (1e-6, 1, 10, 300))])
        for special in np.meshgrid(*[SPECIAL] * count)
    ]
    out = np.empty_like(operands[0])
    apply(CODES[function], *operands, *[NOTHING] * (3 - count), out)
    check(function, out, *operands)


def test_powers_over_the_range_of_the_formula():
    random = np.random.default_rng(1)
    x = np.exp(random.normal(size=100_000) * random.choice([0.01, 0.3, 5], 100_000))
    y = random.uniform(-70, 70, x.size) / np.log(x)
    x[::2], y[::2] = -x[::2], np.round(y[::2])
    out = np.empty_like(x)
    apply(CODES[np.power], x, y, NOTHING, out)
    check(np.power, out, x, y)


@pytest.mark.parametrize("n", [0, 1, 15, 16, 17, 47])
def test_any_length_in_place_and_nothing_beyond_it(n):
    whole = np.random.default_rng(n).normal(size=n + 40)
    whole[20] = 1e12
    before, x = whole.copy(), whole[20 : 20 + n]
    apply(CODES[np.sin], x, NOTHING, NOTHING, x)
    check(np.sin, x, before[20 : 20 + n])
    x[:] = before[20 : 20 + n]
    np.testing.assert_array_equal(whole, before)


@pytest.mark.parametrize("function", BINARY, ids=name)
@pytest.mark.parametrize("swapped", [False, True])
def test_a_single_number_as_either_operand(function, swapped):
    a = np.tile(np.append(SPECIAL, [0.3, -7.0, 1.1]), (len(SPECIAL), 1))
    out = a.copy()
    for row, b in zip(out, SPECIAL[:, None], strict=True):
        apply(CODES[function], *((b, row) if swapped else (row, b)), NOTHING, row, 1 - swapped)
    column = np.broadcast_to(SPECIAL[:, None], a.shape).copy()
    check(function, out, *((column, a) if swapped else (a, column)))
