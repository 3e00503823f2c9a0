"""An equation's graphs, for one run."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.common.recent import remember
from dlr_mpi.equation import terms, values
from dlr_mpi.equation.checking import motions
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import flow_map, graph, rules
from dlr_mpi.lowering.autonomy import ignores_time
from dlr_mpi.lowering.functions import Functions
from dlr_mpi.lowering.graph import Call, Input, Matrix, Node, Operator, Varying, entrywise
from dlr_mpi.lowering.linear_part import is_random, split_linear
from dlr_mpi.lowering.mass import Mass
from dlr_mpi.lowering.random_matrix import RandomMatrix
from dlr_mpi.lowering.shape import contents_of
from dlr_mpi.lowering.spectral import Spectra

ALL = 2  # a value of `traced`, beside False and True
_REMEMBERED = 8  # Values are kept for so many times: those of the stages of a step, and of its two halves.


@dataclass(frozen=True, eq=False)
class Graphs:
    """The explicit drift a and the noise b ΔW, each term by its name."""

    drift: dict[str, Node]
    noise: dict[str, Node]


@dataclass(frozen=True, eq=False)
class ImplicitTerm:
    name: str
    A: Callable[[float], Any]  # it gives the same object while the matrix stays the same, where it can tell
    theta: float
    mass: Any = None
    solve: Callable[..., Any] | None = None
    # Where the matrix depends on the parameters at t, this gives the graph of A(p) x + g(p), and `A` is a typical one.
    random: Callable[[float], Node | None] = lambda t: None
    is_timeless: bool = False  # whether all steps of a replay have the same matrix


class Model:
    """Builds the graphs of an equation, and keeps what they share. Nothing here is collective."""

    def __init__(self, equation: Equation, t: float, particles: int, x: np.ndarray, p: np.ndarray) -> None:
        """`x` are a few typical states at the first time `t`, and `p` the parameters of at least as many particles."""
        self.equation, self.dim, self.q = equation, equation.dim, len(p)
        widths = [motions(noise, self.dim, t) for noise in equation.noise.values()]
        ends = list(itertools.accumulate(widths))
        self.m = ends[-1]
        self.noise_rows = {f"dw{i}": slice(end - widths[i], end) for i, end in enumerate(ends)}
        self.x, self.p = Input(self.dim, (), "x"), Input(self.q, (), "p")
        self.dws = [Input(width, (), name) for name, width in zip(self.noise_rows, widths, strict=True)]
        self.parameter_samples, count = p, x.shape[1]
        dW = 0.01 * np.random.default_rng(1).normal(size=(self.m, count))
        self._trial = self.inputs(x, Tile(range(count), dW, p[:, :count]))
        self.functions = Functions(particles, self._trial, t, equation.vectorized)
        self._start, self._spectra = t, Spectra(self.dim, p)
        self.mass = None if equation.mass is None else Mass(equation.mass, "mass")
        self._at_times: dict[Any, dict[Any, Any]] = {}  # the time None stands for all times
        self._lasting: dict[Any, Any] = {}  # what does not change from step to step
        self.flow_maps = {
            name: term for name, term in equation.drift.items() if isinstance(term, terms.FlowMap)
        }
        self._uses_dt = bool(self.flow_maps) or any(
            isinstance(noise, terms.Stratonovich) for noise in equation.noise.values()
        )

    def inputs(self, X: np.ndarray, tile: Tile) -> dict[str, np.ndarray]:
        """The values of the graphs' `Input` nodes."""
        return {"x": X, "p": tile.p, **{name: tile.dW[rows] for name, rows in self.noise_rows.items()}}

    def forget(self) -> None:
        """Call the functions of t anew from here on: between steps, a user may have changed what they return."""
        self._at_times.clear()

    def graphs(self, t: float, dt: float, traced: int = False, beta: float = 0.0) -> Graphs:
        """`traced` is False, True for the functions whose traces pay in the pass, or `ALL` for all that have one.

        The same object comes back for as long as it holds. With nothing traced that is for ever. If the traced
        functions ignore t, it is until `forget`.
        """
        if traced == ALL:
            graphs = Model.graphs(self, t, dt, True, beta)
            findings = self.functions.findings.values()
            if all(each.pays or not (each.graph or each.has_source) for each in findings):
                return graphs
        key, its_dt = ("graphs", traced, beta), dt if self._uses_dt else None
        lasting, at_times = self._lasting.setdefault(key, {}), self._at_times.setdefault(key, {})
        if known := lasting.get(its_dt) or at_times.get((None, its_dt)) or at_times.get((t, its_dt)):
            return known
        if (fixed := self.fixed_step(dt)) and not math.isclose(dt, fixed):
            raise InputError(
                f"a FlowMap's f(t, x, dt) gives the same state whatever dt is, so it can't take steps of both "
                f"{fixed:g} and {dt:g}; let it use its dt, or choose equal steps that divide the span of time"
            )
        builder = _Builder(self, t, dt, traced)
        drift = {name: builder.drift(term, name, self.x) for name, term in self.equation.drift.items()}
        noise = {}
        for (name, term), dw in zip(self.equation.noise.items(), self.dws, strict=True):
            noise[name] = builder.solved(name, rules.noise_of(term, name, self.x, dw, builder))
            drift[name] = rules.correction_of(term, name, self.x, dw, noise[name], builder)
            if beta:
                identity = scipy.sparse.eye_array(self.dim, dw.size, k=-self.noise_rows[dw.name].start)
                noise[f"beta on {name}"] = Matrix(self.dim, (dw,), scipy.sparse.csr_array(beta * identity))
        graphs = Graphs({name: node for name, node in drift.items() if node is not None}, noise)
        if builder.has_traced:
            return remember(at_times, (t if builder.reads_time else None, its_dt), graphs, _REMEMBERED)
        return remember(lasting, its_dt, graphs, _REMEMBERED)

    def fixed_step(self, dt: float) -> float | None:
        """If a `FlowMap` ignores its dt, the only step that the model can take: the first `dt` that is asked about."""

        def find() -> float | None:
            states = [self._trial[operand.name] for operand in self.with_parameters(self.x)]
            is_fixed = any(
                flow_map.ignores_dt(term, self._start, dt, *states) for term in self.flow_maps.values()
            )
            return dt if is_fixed else None

        return self.once("fixed step", find)

    def whole_term(self, name: str, t: float, dt: float = math.nan) -> Node:
        """A drift term with its implicit part, whose mass matrix may be singular, so it gets rows of its own."""
        term, builder = self.equation.drift[name], _Builder(self, t, dt, traced=False)
        if isinstance(term, terms.SemiImplicit):
            term = terms.Function(term.f)
        elif isinstance(term, terms.Linear) and term.implicit:
            mass = [] if term.mass is None else [Matrix(self.dim, (self.x,), term.mass)]
            return graph.stacked([builder.solved(name, builder.times(term.A, self.x)), *mass])
        node = builder.drift(term, name, self.x)
        assert node is not None
        return node

    def observable(self, name: str, t: float, traced: bool = False) -> Node:
        """The graph of an observable's function, flattened. For a `Running` one, that is its `f`."""
        call = self.once(("observable", name), lambda: self._observable(name))
        return _Builder(self, t, math.nan, traced).resolved(call)

    def observable_shape(self, name: str) -> tuple[int, ...]:
        """For one particle: () or (entries,)."""
        return self.once(("observable", name), lambda: self._observable(name)).shape

    def _observable(self, name: str) -> Call:
        given, key = self.equation.observables[name], f"observables[{name!r}]"
        f, operands = given.f if isinstance(given, terms.Running) else given, self.with_parameters(self.x)
        with np.errstate(all="ignore"):
            value = f(self._start, *(self._trial[operand.name].copy() for operand in operands))
        count = self._trial["x"].shape[1]
        shape = values.real_array(
            value, ("entries", count) if values.has_rows(value) else (count,), key
        ).shape
        return Call(math.prod(shape[:-1]), operands, f, key, shape[:-1])

    def with_parameters(self, *operands: Any) -> tuple[Any, ...]:
        return (*operands, self.p) if self.q else operands

    @functools.cached_property
    def implicit_terms(self) -> list[ImplicitTerm]:
        found, mass = [], self.equation.mass
        for name, term in self.equation.drift.items():
            if isinstance(term, terms.Linear) and term.implicit:
                own = mass if term.mass is None else term.mass
                found.append(
                    ImplicitTerm(
                        name, self.of_time(term.A), term.theta, own, term.solve, is_timeless=not term.A.varies
                    )
                )
            elif isinstance(term, terms.SemiImplicit):
                A, random = (functools.partial(part, name) for part in (self.linear_part, self.random_part))
                found.append(ImplicitTerm(name, A, term.theta, mass, None, random, self.is_timeless(name)))
                if self.split(name, self._start)[0] is None:
                    raise InputError(
                        f"{name} is SemiImplicit, but no term of its function is a matrix, slice or difference of x "
                        "alone, or diagonal after an FFT or a DCT (a product with x, a mean and a linear_map are "
                        "not); write its linear part as a term of its own, give that as Linear(A, implicit=True), or "
                        "leave SemiImplicit out"
                    )
        return found

    def split(self, name: str, t: float) -> tuple[Node | None, Node | None]:
        """The linear part of a `SemiImplicit` term and the rest, as graphs."""

        def split(t: float) -> tuple[Node | None, Node | None]:
            term: Any = self.equation.drift[name]
            call = Call(self.dim, self.with_parameters(self.x), term.f, name, (self.dim,))
            if root := self.functions.graph(call, t):
                sparse = split_linear(root, self.is_timeless(name))
                # Any matrices can be solved together, but a spectral part only with those that its transform suits.
                has_company = self.mass or sum(map(terms.is_implicit, self.equation.drift.values())) > 1
                return sparse if sparse[0] and has_company else self._spectra.split(root, sparse)
            graph.evaluate(call, self._trial, t)  # an error of the function's own comes first
            finding = self.functions.findings[name]
            raise InputError(
                f"{name} is SemiImplicit, but its linear part can't be found: {finding.obstacle}; "
                f"{finding.advice or 'write it in plain NumPy'}; or give that part as Linear(A, implicit=True)"
            )

        return self._at(t, ("split", name), split, self.is_timeless(name))

    def linear_part(self, name: str, t: float) -> Any:
        """A sparse matrix, or a `Spectral` one; for random coefficients, that of their mean.

        Making it takes long, so it is kept while its graph computes the same.
        """

        def matrix(t: float) -> Any:
            linear = self.split(name, t)[0] or entrywise(np.multiply, self.x, graph.constant(0.0))
            vector = self.once("vector", lambda: np.random.default_rng(0).normal(size=(self.dim, 1)))
            contents = contents_of(linear, {"x": vector, "p": self.parameter_samples[:, :1]})
            last = self._lasting.get(("matrix", name))
            if last is None or contents != last[0]:
                found = self._spectra.operator(linear)
                found = found or RandomMatrix.of(linear, self.dim).mean(self.parameter_samples)
                last = self._lasting["matrix", name] = contents, found
            return last[1]

        return self._at(t, ("matrix", name), matrix, self.is_timeless(name))

    def random_part(self, name: str, t: float) -> Node | None:
        """The implicit part of a `SemiImplicit` term, if it depends on the parameters."""

        def part(t: float) -> Node | None:
            linear = self.split(name, t)[0]
            return linear if is_random(linear) else None

        return self._at(t, ("random", name), part, self.is_timeless(name)) if self.q else None

    def implicit_value(self, name: str, t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The value of a `SemiImplicit` term's implicit part."""
        random = self.random_part(name, t)
        return graph.evaluate(random, {"x": x, "p": p}) if random else self.linear_part(name, t) @ x

    def is_timeless(self, name: str) -> bool:
        """Whether the function of a `SemiImplicit` term ignores t."""
        return self.once(
            ("timeless", name), lambda: ignores_time(getattr(self.equation.drift[name], "f", None))
        )

    def of_time(self, array: values.OfTime) -> Callable[[float], Any]:
        """`array`, called once for each time in a step."""
        return (lambda t: self._at(t, array.name, array)) if array.varies else array

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._lasting:
            self._lasting[key] = make()
        return self._lasting[key]

    def _at(self, t: float, key: Any, make: Callable[[float], Any], timeless: bool = False) -> Any:
        known, when = self._at_times.setdefault(key, {}), None if timeless else t
        return known[when] if when in known else remember(known, when, make(t), _REMEMBERED)


class _Builder:
    """The `rules.Context` for one time."""

    def __init__(self, model: Model, t: float, dt: float, traced: int) -> None:
        self._model, self._t, self.dt, self._traced = model, t, dt, traced
        self.has_traced = self.reads_time = False

    def call(self, f: Any, name: str, shape: tuple[int, ...], *operands: Node) -> Node:
        return self.resolved(Call(math.prod(shape), self._model.with_parameters(*operands), f, name, shape))

    def pointwise(self, f: Any, name: str, x: Node) -> Node:
        return self.resolved(Call(x.size, (x,), f, name, (x.size,), pointwise=True))

    def resolved(self, call: Call) -> Node:
        functions = self._model.functions
        if not self._traced:
            return call

        def wanted() -> bool:
            return functions.wanted(call) or (
                self._traced == ALL and bool(functions.findings[call.name].graph)
            )

        root = functions.graph(call, self._t) if wanted() else None
        if self._traced == ALL and functions.findings[call.name].has_source:
            return self._model.once(("source", call.name), lambda: functions.of_source(call)) or call
        if not wanted():
            return functions.untraced(call)
        self.has_traced = True
        self.reads_time |= not (call.pointwise or ignores_time(call.f))
        return root or functions.untraced(call)

    def times(self, matrix: values.OfTime, operand: Node) -> Node:
        dim = self._model.dim
        if len(matrix.shape) == 1 and not matrix.varies:
            return graph.constant(matrix.source)
        if len(matrix.shape) == 1:
            vector_at = self._model.of_time(matrix)
            return Varying(dim, (operand,), lambda t: vector_at(t)[:, None])
        if matrix.varies:  # its number of columns must stay what it was at the start
            fixed = dataclasses.replace(matrix, shape=(dim, operand.size))
            return Varying(dim, (operand,), self._model.of_time(fixed))
        if values.is_operator(matrix.source):
            return Operator(
                dim, (operand,), lambda x: values.acted(matrix.source, x, matrix.name), matrix.name
            )
        return Matrix(dim, (operand,), matrix.source)

    def over_mass(self, mass: Any, name: str, operand: Node) -> Node:
        return self._model.once(("mass", name), lambda: Mass(mass, f"{name}.mass")).solved(operand)

    def solved(self, name: str, value: Node) -> Node:
        mass, term = self._model.mass, self._model.equation.noise.get(name)
        if mass is None:
            return value
        if isinstance(term, terms.Additive) and not term.B.varies:  # Its M⁻¹ B is the same in every step.
            B = self._model.once(("solved", name), lambda: mass.solved_noise(term.B.source))
            if B is not None:
                return Matrix(value.size, value.operands, B)
        return mass.solved(value)

    def drift(self, term: terms.Drift, name: str, x: Node) -> Node | None:
        """The term's explicit share of dX / dt, if it has one."""
        value = rules.drift_of(term, name, x, self)
        return value if isinstance(term, terms.FlowMap) else value and self.solved(name, value)

    def explicit_part(self, term: terms.SemiImplicit, name: str, x: Node) -> Node:
        model = self._model
        call = Call(x.size, model.with_parameters(x), term.f, name, (x.size,))
        if self._traced:  # the trace is made for the implicit part in any case
            self.has_traced = True
            self.reads_time |= not model.is_timeless(name)
            return model.split(name, self._t)[1] or graph.constant(np.zeros(x.size))
        linear: Node = Varying(x.size, (x,), functools.partial(model.linear_part, name))
        if model.q:
            linear = dataclasses.replace(
                call, f=functools.partial(model.implicit_value, name), name=f"{name}'s linear part"
            )
        return entrywise(np.subtract, call, linear)
