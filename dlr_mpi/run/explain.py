"""Telling a user what the solver makes of their functions."""

import contextlib
from collections.abc import Iterator

import numpy as np

from dlr_mpi.control.sampling import may_sample
from dlr_mpi.equation import terms
from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.closing import Closing, exact_products, small_products
from dlr_mpi.lowering.functions import Finding
from dlr_mpi.lowering.graph import Call, Node
from dlr_mpi.lowering.lifts import count
from dlr_mpi.lowering.lowered import Values, group_sizes
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.spectral import Spectral
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.problem import Problem

# Entries that a function on tiles must work through in a run, some seconds' worth, to be worth a warning.
_LARGE_RUN = 5e8
_LARGE_DIM = 8  # times the rank


def explain(problem: Problem, engine: Engine | None) -> str:
    """A line for each term and observable, and one for the whole step. With an `engine`, as that now stands."""
    problem = engine.problem if engine else problem
    model, settings = problem.model, problem.settings
    step = max(engine.steps_done - 1, 0) if engine else 0
    rank = engine.rank if engine else settings.max_rank
    t = settings.grid.time(step)
    with np.errstate(all="ignore"):
        graphs = Model.graphs(model, t, settings.grid.dt(step), settings.trace)  # term by term
        lines = []
        for part, named in (("drift", model.equation.drift), ("noise", model.equation.noise)):
            for name, term in named.items():
                found = _implicit_part(problem, name, term, t)
                if node := getattr(graphs, part).get(name):
                    found += _structure(problem, part, node, rank, may_sample(settings, model.dim))
                if isinstance(term, terms.Factored):
                    found.append(
                        f"it keeps {term.eigenvectors:,} eigenvector{'s' * (term.eigenvectors != 1)} of its "
                        f"covariance, and leaves out {term.left_out:.2g} of its spread"
                    )
                found += ["its Stratonovich correction is part of the drift"] * isinstance(
                    term, terms.Stratonovich
                )
                lines.append(f"{name}: {'; '.join([*_route(problem, name), *found])}.")
        for name in model.equation.observables:
            node = model.observable(name, t, settings.trace)
            found = [*_route(problem, f"observables[{name!r}]"), _observable_cost(problem, node, rank)]
            lines.append(f"observables[{name!r}]: {'; '.join(found)}.")
    if slopes := len(INTEGRATORS[settings.integrator].stages):
        lines.append(
            f'integrator: "{settings.integrator}" takes the drift, and any implicit solve, at {slopes + 1} stages. '
            "The costs above are for one; a polynomial's degree grows with each."
        )
    return "\n".join([*lines, *_whole_step(problem, engine, step)])


def _findings(problem: Problem, name: str) -> list[Finding]:
    findings = problem.model.functions.findings
    return [findings[key] for key in (name, f"{name}.g", f"{name}.b", f"{name}.apply") if key in findings]


def _route(problem: Problem, name: str) -> Iterator[str]:
    for finding in _findings(problem, name):
        if finding.graph is None:
            yield f"not traced: {finding.obstacle}" + f"; {finding.advice}" * bool(finding.advice)
        elif finding.pays or isinstance(problem.model.equation.drift.get(name), terms.SemiImplicit):
            yield "traced"
        else:
            yield "it can be traced, but tiles cost less in a run this small"


def _implicit_part(problem: Problem, name: str, term: object, t: float) -> list[str]:
    if isinstance(term, terms.SemiImplicit):
        A = problem.model.linear_part(name, t)
        kind = f"which is {A}" if isinstance(A, Spectral) else f"a matrix of {A.count_nonzero():,} entries"
        if problem.model.random_part(name, t):
            return [
                f"its linear part, {kind} that depends on p, is implicit for each particle with its own values"
            ]
        return [f"its linear part, {kind}, is implicit and costs a particle nothing"]
    return ["implicit, and costs a particle nothing"] if getattr(term, "implicit", False) else []


def _structure(problem: Problem, part: str, node: Node, rank: int, sampling: bool) -> list[str]:
    sizes = group_sizes(problem.model, rank)
    monomials = small_products(sizes) if sampling else exact_products(sizes, problem.settings.particles)
    closing = Closing(part, monomials, sizes, sampling)
    exact = {m for term in closing.terms([node]) for m in monomials(term) or () if set(m) <= sizes.keys()}
    exact -= {m for closed in closing.closed for m in closed.regressors}
    found = []
    if exact:
        kind = "linear" if max(map(len, exact)) <= 1 else "a polynomial"
        whole = "" if closing.closed else ", all of it"
        features = sum(count(m, sizes) for m in exact)
        found.append(f"{kind}{whole}: exact, with {features:,} feature{'s' * (features != 1)} a particle")
    if any(not closed.exact for closed in closing.closed):
        found.append("what is not linear is sampled at a few rows")
    if any(closed.exact for closed in closing.closed):
        found.append(_in_full(problem, node))
    return found


def _in_full(problem: Problem, node: Node) -> str:
    opaque = any(isinstance(each, Call) for each in graph.in_order([node]))
    why = "" if problem.settings.trace or not opaque else ", since trace is off"
    if not opaque and not any(problem.settings.sample_error):
        why = " (an adaptive rank, or sample above 0, would let it be sampled)"
    return f"{'called on tiles' if opaque else 'compiled'}, on all {problem.model.dim:,} components of a particle{why}"


def _observable_cost(problem: Problem, node: Node, rank: int) -> str:
    if any(isinstance(each, Call) for each in graph.in_order([node])):
        return _in_full(problem, node)
    values = Values(problem.model, problem.settings.particles)
    values.bind([node], problem.settings.grid.time(0), np.zeros((rank, problem.model.dim)), np.zeros(rank))
    return f"exact, at about {values.program.operations:,} operations a particle"


def _whole_step(problem: Problem, engine: Engine | None, step: int) -> list[str]:
    if engine is None or not engine.steps_done:
        return []
    sweep, dim = engine.sweep, problem.model.dim
    form, program = sweep.form(step, engine.rank), sweep.lay_out(step, engine.rank).program
    rows = [
        f"the {part} at {sum(len(sweep.fits[node.group].rows) for node in form.to_fit(part)):,} rows"
        for part in form.terms
        if form.to_fit(part)
    ]
    sampled = f", with {' and '.join(rows)} of {dim:,}" if rows else ""
    missed = [
        part for part in form.terms if may_sample(problem.settings, dim) and part not in (sweep.sampled or ())
    ]
    return [
        f"At rank {engine.rank}{sampled}, a particle takes about {program.operations:,} operations a step"
        f"{', beside the calls on tiles' * any(isinstance(node, Call) for node in form.order)}.",
        *(
            f"No fit of the {part} met its share of the tolerance, so for now it is taken in full."
            for part in missed
        ),
    ]


def slow_functions(engine: Engine) -> list[str]:
    """A message for each function that costs a large run much time because it can't be traced."""
    problem = engine.problem
    model, settings = problem.model, problem.settings
    if not settings.trace or model.dim * settings.particles * settings.grid.steps < _LARGE_RUN:
        return []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a failure is the step's to report
        model.graphs(engine.t, settings.grid.dt(0), traced=True)
    return [
        f"{name} is called on all {model.dim:,} components of every particle, which is slow, because "
        f"{finding.obstacle}. To make it fast, {finding.advice}."
        for name, finding in model.functions.findings.items()
        if finding.graph is None and finding.advice and model.dim >= _LARGE_DIM * engine.rank
    ]
