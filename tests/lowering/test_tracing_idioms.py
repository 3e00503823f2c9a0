"""What people write, traced and compared with NumPy's value."""

import copy
import functools

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import scipy.special

import dlr_mpi as dlr
from dlr_mpi.lowering.graph import Constant, Entrywise, Input, Matrix, Operator, Take, evaluate, in_order
from dlr_mpi.lowering.tracing import trace

D = 12
X = Input(D, (), "x")
rng = np.random.default_rng(0)
STATE = rng.standard_normal((D, 7))
A, w, T = rng.standard_normal((D, D)), rng.standard_normal(D), rng.standard_normal((3, 4, 4))
WIDE = rng.standard_normal((40, 4))
c, grid = w[:, None], np.cumsum(rng.uniform(0.5, 1, D))
S = sp.csr_array(A * (A > 0.5) + 4 * np.eye(D))
OPERATOR = spla.LinearOperator((D, D), matvec=lambda v: A @ v, rmatvec=lambda v: A.T @ v, dtype=float)
LU = spla.splu(S.tocsc())
solve = dlr.linear_map(LU.solve)
k = np.fft.rfftfreq(D)[:, None]
EDGES = np.array([0, 3, 3, 5, 11, 0])


def field(x):
    return x.reshape(3, 4, -1)


def interior(x):
    out = np.empty_like(x)
    out[1:-1] = x[2:] - 2 * x[1:-1] + x[:-2]
    out[0], out[-1] = 0, x[-1] + 1
    return out


def views_see_writes(x):
    out = np.zeros_like(x)
    du, dv = out.reshape(2, 6, -1)
    u, v = x.reshape(2, 6, -1)
    du += u * v
    before = out * 1
    out *= 2
    dv[:] = du - v
    dv[::2] **= 2
    return out + before


def copies_do_not(x):
    y, z, picked = x.copy(), copy.deepcopy(x), x[[0, 1]]
    same = x + 0
    x[:3] = 7
    y[1:] += y[:-1]
    picked *= 2
    return x + y * z + picked[1] + same


def masked(x):
    out = np.ones_like(x)
    out[x > 0] = np.sqrt(x[x > 0]) * x[x > 0] ** 2
    low = x < -0.5
    out[low] += np.where(x[low] < -1, np.clip(x[low], -1.2, None), 3)
    out[:, x[0] > 0] *= c
    out[1, x[2] < 0] = 4
    out[w > 0.5] = -1
    x[low] = 0
    return out + x


def scattered(x):
    out = np.zeros_like(x)
    np.add.at(out, EDGES, x[:6] ** 2)
    np.subtract.at(out, EDGES[::-1], 1.5)
    return out


def outputs(x):
    out = np.full_like(x, 2.0)
    np.divide(1, x, out=out, where=x > 0)
    np.clip(out, 0, 3, out=out)
    np.matmul(A, out, out=out)
    np.sum(x, axis=0, out=out[0])
    np.copyto(out[1:3], x[:2], where=x[:2] < 0)
    np.putmask(out, x > 1, 9.0)
    return out


def spectrum_in_place(x):
    h = np.fft.rfft(x, axis=0)
    h[4:] = 0
    h *= np.exp(-1j * k)
    h.imag[1] = x[0]
    h.real += 1
    return np.fft.irfft(h, D, axis=0)


def parts_see_writes(x):
    z = np.exp(1j * x)
    real, grid = z.real, z.reshape(3, 4, -1)
    early = real * 1
    z *= 2j
    grid[1] = 5
    real += 1
    return early + real + z.imag * z.real + grid.imag.reshape(x.shape)


def integers(x):
    count = np.zeros_like(x, dtype=int)
    count[:] = 3 * x
    count += x > 0
    return count // 2 + count % 3 + count / 2


def loop_over_rows(x):
    out = np.zeros_like(x)
    for i in range(len(x)):
        out[i] = (x[(i + 1) % D] - x[i - 2]) * x[i - 1] - x[i] + 8
    return out


def real_work_array(x):
    out = np.empty(x.shape)
    out[:6], out[6:] = x[6:], -x[:6]
    flux = np.zeros((D + 1, x[1:].shape[1]))
    flux[1:-1] += np.diff(x, axis=0)
    return np.maximum(out, 0) + flux[1:] - flux[:-1]


def rows(x):
    return np.array([x[0] * x[1], np.ones(x.shape[1]), -x[2]])


def real_total(x):
    total = np.zeros(x.shape)
    total += x
    return total


class Base:
    matrix = A

    def coupling(self, x):
        return x[:3] ** 2


class Model(Base):
    def coupling(self, x):
        return self.matrix.dot(x)[:3] * super().coupling(x)

    def __call__(self, x):
        self.rate = 2.0
        return self.rate * rows(x) + self.coupling(x)


def both_sides(matrix, x):
    return matrix @ x + (x.T @ matrix).T


def in_a_closure(matrix, operator):
    return lambda x: matrix.dot(x) + matrix.T.dot(x) + operator @ x


IDIOMS = [
    *(interior, views_see_writes, copies_do_not, masked, scattered, outputs, spectrum_in_place, integers),
    *(parts_see_writes, real_total),
    *(loop_over_rows, real_work_array, rows, Model(), functools.partial(rows), in_a_closure(A, OPERATOR)),
    # Library code without a rule
    lambda x: np.asarray(x) * np.array(x, dtype=float) + np.array([x[0], x[1]])[1],
    lambda x: scipy.linalg.solve_triangular(S.toarray(), x) + spla.spsolve(S.tocsc(), x) + LU.solve(x),
    lambda x: scipy.integrate.cumulative_trapezoid(x, axis=0, initial=0),
    lambda x: scipy.ndimage.convolve1d(field(x), [1, -2, 0.5], axis=1, mode="constant", cval=3.0),
    lambda x: scipy.special.softmax(x, axis=0) + scipy.special.logsumexp(x, 0),
    # Results
    lambda x: x,
    lambda x: x[3],
    lambda x: field(x),
    lambda x: x > 0,
    lambda x: [x[0], np.zeros(x.shape[1]), x[1] * x[2]],
    lambda x: [[x[0], x[1]], [x[2], 0 * x[3]]],
    lambda x: np.ones(x.shape) * c,
    lambda x: np.zeros_like(x),
    lambda x: np.zeros_like(x, shape=(2, x.shape[1])) + x[0],
    lambda x: np.full_like(x, c) + np.full_like(x, x[0]),
    # Moves
    lambda x: x[::-1] + x[np.arange(D) // 2] + x[None][0] + x[..., :] + x[:, : x.shape[1]],
    lambda x: np.vstack([np.zeros((1, x.shape[1])), x[:3], x[5], np.full(x.shape[1], 2.0)]),
    lambda x: np.concatenate(np.split(x, 3)[::-1]) + np.concatenate(field(x)),
    lambda x: np.stack(np.array_split(x[:8], 2), axis=1),
    lambda x: np.r_[x[-1:], x, x[:1]] * np.r_[0, w, 1:2][:, None],
    lambda x: np.column_stack([x[0], x[1] ** 2]).T,
    lambda x: np.block([[x[:2]], [x[4:]]]),
    lambda x: np.roll(field(x), (1, -2), (0, 1)) + np.flip(field(x), 1),
    lambda x: field(x).transpose(1, 0, 2).reshape(D, -1) + np.flipud(x),
    lambda x: x.reshape(3, 4, -1, order="F"),
    lambda x: np.tile(x[:2], (3, 1)) + np.repeat(x[:3], 2, axis=0) + x.take(EDGES, axis=0),
    lambda x: np.take(x, np.arange(D) + 3, axis=0, mode="wrap"),
    lambda x: np.delete(np.insert(np.append(x, x[:1], axis=0), 2, 5.0, axis=0), 4, axis=0),
    lambda x: np.broadcast_to(x[0], x.shape) + np.expand_dims(x, 0).squeeze(0) + np.atleast_2d(x[1]),
    lambda x: np.lib.stride_tricks.sliding_window_view(x, 3, axis=0) @ w[:3],
    lambda x: np.pad(x, ((1, 2), (0, 0)), constant_values=((1.5, -2), (0, 0))),
    *(
        functools.partial(np.pad, pad_width=((2, 1), (0, 0)), mode=mode)
        for mode in ("constant", "edge", "wrap", "reflect", "symmetric", "mean", "linear_ramp")
    ),
    lambda x: np.pad(field(x), ((1, 2), (2, 1), (0, 0)), "reflect", reflect_type="odd"),
    lambda x: np.pad(x, ((1, 1), (0, 0)), "symmetric", reflect_type="odd"),
    lambda x: x[:0].sum(axis=0) + np.vstack([2 * x[:0], x]),
    # The particles elsewhere
    lambda x: (np.tanh(x.T * w) @ A).T,
    lambda x: np.pad(x.T, ((0, 0), (1, 1)), constant_values=2).cumsum(axis=1).T ** 2,
    lambda x: (np.sin(x.ravel()) * np.repeat(w, x.shape[1])).reshape(x.shape),
    lambda x: np.exp(x.T.flatten()).reshape(-1, D).T,
    lambda x: (A[:3, :3] @ x.reshape(3, -1)).reshape(x.shape),
    lambda x: np.fft.ifft(np.fft.fft(x.T) * w).real.T,
    lambda x: (np.zeros_like(x.T) + w).T + x.T.max(axis=1),
    lambda x: x.reshape(x.size // x.shape[1], -1),
    # Entry by entry
    lambda x: abs(x) ** 0.5 + x**3 - 2**x + (-x) % 0.3 + x // 0.4 + np.float32(0.1) * x,
    lambda x: (x > 0) + (x > 1),
    lambda x: ~(x > 0) * 2 + ((x > -1) & (x < 1)) - ((x > 0) ^ (x < 1)) * 1.0 + (x > 0) * (x < 1),
    lambda x: (3 * x).astype(int) + x.astype(bool) + (x > 0).astype(np.float32) * x + x.astype(float),
    lambda x: np.where(x > 0, x, c) + np.where(c > 0, 1, x) + np.where(x, 1, 2),
    lambda x: np.clip(x, -0.5, c) + x.clip(min=0) + np.clip(x, None, 1) + np.clip(0.3, x, 2),
    lambda x: np.heaviside(x, 0.5) + np.sign(x) + np.arctan2(x, c) + np.logaddexp(x, 0) + np.hypot(x, 1),
    lambda x: np.sinc(x) + np.sinc(0 * x) + np.round(x, 1) + np.i0(x) + np.isclose(x, 0, atol=0.5),
    lambda x: np.nan_to_num(np.log(x)) + np.ldexp(x, 3) + divmod(x, 0.3)[1] + np.modf(x)[0],
    lambda x: (
        np.polyval([1, -2, 0.5], x) + np.polynomial.polynomial.polyval(x, [1, 2, 3]) + np.poly1d([2, 1])(x)
    ),
    lambda x: np.interp(x, [-1, 0, 2], [3, 1, 2], left=0),
    lambda x: np.select([x < -1, x < 0], [x**2, 1.0], default=-x),
    lambda x: np.piecewise(x, [x < 0, x < -1], [lambda v: -v, 2, np.sqrt]),
    lambda x: (
        scipy.special.erf(x) + scipy.special.expit(x) + scipy.special.jv(1, x) + scipy.special.airy(x)[2]
    ),
    lambda x: scipy.special.eval_legendre(3, x) + scipy.special.xlogy(x, x * x) + scipy.special.exprel(x),
    # Products
    lambda x: A @ x + np.dot(A, x) + x.T.dot(A).T + w @ x + np.inner(w, x.T) + (A > 0) @ x,
    lambda x: [[1, 2], [3, 4]] @ x[:2],
    lambda x: np.outer(w, x[0]) + np.multiply.outer(w, x[1]) + np.kron(c[:3], x[:4]),
    lambda x: T[0] @ field(x) + T @ field(x),
    lambda x: np.tensordot(T, x[:4], axes=(1, 0)) + np.tensordot(T, x[:4], 1),
    lambda x: np.tensordot(WIDE @ WIDE.T, WIDE @ field(x), axes=(1, 1)),
    lambda x: np.einsum("ijk,jn,kn->in", T, x[:4], x[4:8], optimize=True),
    lambda x: np.einsum("i...,i...->...", x, x) + np.einsum("i,in", w, x) + np.einsum("ij,ij->j", c, x),
    lambda x: np.einsum("ab,cd,bdn->acn", A[:3, :3], T[0], field(x)),
    lambda x: np.einsum("iin->n", x[:9].reshape(3, 3, -1)) + np.trace(field(x)),
    lambda x: np.einsum("ijk,ikn->ijn", T, field(x)),
    lambda x: (field(x).transpose(2, 0, 1) @ x[:4].T[:, :, None])[..., 0].T,
    lambda x: np.vecdot(x, x, axis=0) + np.linalg.multi_dot([A, A, x]),
    lambda x: np.cross(x[:3], x[3:6], axis=0) + np.cross(x[:3].T, [0, 0, 1.0]).T,
    lambda x: np.linalg.solve(A, x),
    *(
        functools.partial(both_sides, kind(S).asformat(form))
        for kind in (sp.csr_array, sp.csr_matrix)
        for form in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
    ),
    lambda x: sp.csr_matrix(S) * x + S.dot(x) + ((1j * S) @ x).imag,
    lambda x: OPERATOR @ x + (x.T @ OPERATOR).T + OPERATOR.T @ x + -OPERATOR @ x + 2 * OPERATOR @ x,
    lambda x: A.dot(x) + w.dot(x),
    lambda x: solve(x**2) + solve(x),
    # Along components
    lambda x: (
        np.diff(x, 2, axis=0) + np.diff(x, axis=0, prepend=0, append=x[:1])[3:] + np.diff(x > 0, axis=0)[1:]
    ),
    lambda x: np.gradient(x, 0.1, axis=0) + np.gradient(x, grid, axis=0, edge_order=2),
    lambda x: np.hypot(*np.gradient(field(x), 0.5, 2.0, axis=(0, 1))),
    lambda x: np.trapezoid(x, grid, axis=0) + np.trapezoid(x, dx=0.1, axis=0),
    lambda x: x.cumsum(0) + np.cumprod(x, axis=0) + np.maximum.accumulate(x) + np.cumsum(x > 0, axis=0),
    lambda x: x - x.mean(axis=0) + x.sum(0, keepdims=True) + sum(x) + field(x).sum((0, 1)) + np.add.reduce(x),
    lambda x: np.sum([x[0], x[1]], axis=0) + np.max([x[0], x[1]], axis=0) + np.maximum.reduce(x),
    lambda x: np.add.reduceat(x, [0, 4, 9]),
    lambda x: field(x).mean(1) + field(x).min(1) + field(x).prod(axis=1),
    lambda x: x[:11].max(0) + np.ptp(x, axis=0) + x.max(0, initial=1.5) + x.sum(0, where=x > 0),
    lambda x: (
        (x > 1.5).any(0) + 2 * np.all(x > -1.5, axis=0) + (x > 0).sum(0) + np.count_nonzero(x > 1, axis=0)
    ),
    lambda x: x.var(0) + np.std(x, axis=0, ddof=1) + np.average(x, 0, grid) + np.average(x, 0, x**2),
    lambda x: [np.linalg.norm(x, order, axis=0) for order in (None, 0, 1, 3, np.inf, -np.inf)],
    lambda x: np.linalg.norm(field(x), axis=(0, 1)),
    # Transforms, and complex values
    lambda x: np.fft.irfft(1j * k * np.fft.rfft(x, axis=0), n=D, axis=0),
    lambda x: scipy.fft.irfft(scipy.fft.rfft(x, 16, 0, "ortho") / (1 + 2j), axis=0, overwrite_x=True),
    lambda x: np.abs(np.fft.fftshift(np.fft.fftn(field(x), axes=(0, 1)), axes=(0, 1))) ** 2,
    lambda x: scipy.fft.irfft2(scipy.fft.rfft2(field(x), axes=(0, 1)) ** 2, s=(3, 4), axes=(0, 1)),
    lambda x: scipy.fft.ifftshift(scipy.fft.fft(x, axis=0) * scipy.fft.fft(c, axis=0), 0).real,
    lambda x: np.fft.fft2(field(x).T).imag.T,
    lambda x: scipy.fft.idct(c * scipy.fft.dct(x, 2, axis=0), axis=0) + scipy.fft.dst(x, type=1, axis=0),
    lambda x: scipy.fft.dctn(field(x), axes=(0, 1), norm="ortho"),
    lambda x: np.angle(np.exp(1j * x).mean(0)) + np.abs(np.exp(1j * x).sum(0)),
    lambda x: np.imag((z := x[:6] + 1j * x[6:]) * z.conj() * z - (1 + 2j) / z + z**-2 + z**0.3 + np.sqrt(z)),
    lambda x: np.real(
        np.sin(z := x[:6] + 1j * x[6:]) + np.cosh(z) * np.log(z) + np.where(x[0] > 0, z, 1j) + 2**z
    ),
    lambda x: ((A + 1j * A.T) @ (x + 2j)).real + (1j * x + c).imag + (x[0] + 0j * c).real,
]


@pytest.mark.parametrize("f", IDIOMS)
def test_the_graph_gives_numpys_value(f):
    node, shape = trace(f, X)
    with np.errstate(all="ignore"):
        expected = np.asarray(f(STATE.copy()), float)
        found = evaluate(node, {"x": STATE})
    assert shape == expected.shape[:-1]
    np.testing.assert_allclose(found, expected.reshape(-1, 7), rtol=1e-11, atol=1e-11)
    for inner in in_order([node]):
        if isinstance(inner, Entrywise):
            assert all(
                o.size == inner.size or (isinstance(o, Constant) and o.size == 1) for o in inner.operands
            )
        if isinstance(inner, Take):
            assert not any(isinstance(operand, Take) for operand in inner.operands)


@pytest.mark.parametrize("norm", [None, "ortho", "forward"])
@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1), (1, 0)])
@pytest.mark.parametrize("transform", [np.fft.fftn, scipy.fft.ifftn])
def test_both_parts_of_a_complex_transform_are_right(transform, axes, norm):
    def f(x):
        z = transform(np.stack([field(x), 1j * field(x), field(x + 1j * x**2)], axis=2), axes=axes, norm=norm)
        pure = [transform(part, axes=axes, norm=norm) for part in (field(x), 1j * field(x))]
        return [part(value) for value in (z.sum(2), *pure) for part in (np.real, np.imag)]

    np.testing.assert_allclose(
        evaluate(trace(f, X)[0], {"x": STATE}), np.reshape(f(STATE), (-1, 7)), atol=1e-12
    )


def kinds(f, *arguments):
    return [type(node) for node in in_order([trace(f, *(arguments or [X]))[0]])]


def test_a_chain_of_moves_is_one_take_and_an_identity_is_none():
    assert kinds(lambda x: np.roll(field(x), 1, 0)[::-1].reshape(D, -1)[2:]) == [Input, Take]
    assert trace(lambda x: np.vstack([x[:5], x[5:]]).T.copy().T, X)[0] is X
    assert trace(lambda x: x[::-1], Take(D, (X,), np.arange(D)[::-1]))[0] is X


@pytest.mark.parametrize("name", dlr.simd.__all__)
def test_a_simd_function_is_recorded_as_numpys(name):
    assert trace(getattr(dlr.simd, name), X)[0].function is getattr(np, name)


def test_a_matrix_is_not_copied():
    assert trace(lambda x: A @ x, X)[0].matrix is A
    assert trace(lambda x: S @ x, X)[0].matrix is S


def test_a_constant_is_copied_and_is_of_size_one_if_it_can_be():
    scale = np.arange(1.0, D + 1)[:, None]
    node, _ = trace(lambda x: scale * x + np.full((D, 1), 3.0), X)
    scale[:] = 0
    np.testing.assert_array_equal(evaluate(node, {"x": STATE}), np.arange(1, D + 1)[:, None] * STATE + 3)
    assert node.operands[1].size == 1


def test_linear_operations_stay_linear_and_real_work_is_not_doubled():
    assert kinds(lambda x: x.sum(axis=0)) == [Input, Matrix]
    assert kinds(lambda x: np.gradient(field(x), axis=1)) == [Input, Matrix]
    assert kinds(lambda x: np.fft.fft(x, axis=0).real) == [Input, Operator]
    assert kinds(lambda x: (1j * c * x).imag) == [Constant, Input, Entrywise]


def test_each_trace_sees_the_time_and_the_closure_anew():
    rate = [1.0]
    dw = Input(2, (), "dw")

    def noise(t, x, dw):
        return rate[0] * x * dw[0] if t < 1 else A[:, :2] @ dw

    values = {"x": STATE, "dw": STATE[:2] ** 2}
    for t, rate[0] in ((0.0, 2.0), (0.5, 3.0), (1.5, 3.0)):
        np.testing.assert_allclose(evaluate(trace(noise, t, X, dw)[0], values), noise(t, **values))


def test_every_real_ufunc_of_numpy_and_scipy_is_recorded_as_itself():
    ufuncs = {f for module in (np, scipy.special) for f in vars(module).values() if isinstance(f, np.ufunc)}
    real = [f for f in ufuncs if not f.signature and {"d" * f.nin + "->d", "d" * f.nin + "->?"} & {*f.types}]
    assert len(real) > 200
    for f in real:
        assert trace(f, *[X] * f.nin)[0].function is f
