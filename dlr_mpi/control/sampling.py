"""Keeping the sampled terms within their share of the error.

Fits are made on particles of their own, and judged on the scouts, against the user's functions themselves. A part
of the equation that no fit will do for is taken in full, which is slow and right.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlr_mpi.control.choice import Choice, PartState
from dlr_mpi.control.fitting import Regression, sketching
from dlr_mpi.control.residuals import square
from dlr_mpi.control.scouts import DRAWS, Sample
from dlr_mpi.control.trial import Trial, blocks
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation import terms
from dlr_mpi.equation.settings import SolverSettings, error_allowed
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.lowering.graph import Node, Take
from dlr_mpi.lowering.lifts import Closed
from dlr_mpi.lowering.lowered import PARTS, Form, Values
from dlr_mpi.lowering.model import Model
from dlr_mpi.methods.implicit import Implicit
from dlr_mpi.methods.sweep import Fit, Sweep

# Below any of these, fitting costs more than it saves.
_LEAST_DIM, _LEAST_PARTICLES, _LEAST_ENTRIES = 48, 600, 200_000
_TRAINING, _FEWEST_TRAINING = 768, 64  # particles to fit on, at most and at least
_TRAINING_ENTRIES = 16_000_000  # held at once, unless the features need more
_TRAINING_A_FEATURE = 3.0
_JUDGES = 32  # scouts, beside all the outliers
_AIM = 0.4  # of the allowance; the rest lets a fit age
_INNER = 0.1  # a value that others are made from is fitted this much closer
_ATTEMPTS = 5
_CLOSEST = 1 / 8  # of the usual aim; a closer one would only fit the particles that it is made from
# The allowance is for errors that all line up, and most steps use half of it. So before all rows are taken, a
# fit that can be no closer may use this much more.
_LEEWAY = 2.0
_OLDEST = 25  # steps; by then fewer rows may do
# In a run that allows no other sampling, a term with `points` may miss this part of the drift's spread. It is
# fitted far closer, with all the rows that the user has accepted, so that the fit lasts.
_FOR_POINTS, _AIM_FOR_POINTS = 1e-5, 1e-3
# Where `points` are too few for its allowance, a fit serves until it misses twice what it did when fresh, and this
# part of the noise that the modes lose anyway.
_OF_THE_LEAK = 0.25


class Misfit(NamedTuple):
    """What a fit adds to one step's error, as a root mean square."""

    whole: float
    in_tails: float


def may_sample(settings: SolverSettings, dim: int) -> bool:
    """Whether a run allows sampling, and is large enough to gain by it."""
    pays = (
        dim >= _LEAST_DIM
        and settings.particles >= _LEAST_PARTICLES
        and dim * settings.particles >= _LEAST_ENTRIES
    )
    return any(settings.sample_error) and pays


class Sampling:
    """`review` is for one process, and `adopt` for all. Nothing here is collective."""

    def __init__(
        self, model: Model, sources: Sources, settings: SolverSettings, sweep: Sweep, implicit: Implicit
    ) -> None:
        self._model, self._sources, self._settings = model, sources, settings
        self._sweep, self._implicit = sweep, implicit
        self.allowed = may_sample(settings, model.dim)
        points = [
            t.points for t in model.equation.drift.values() if isinstance(t, terms.Pointwise) and t.points
        ]
        self.is_on = self.allowed or bool(points)
        self.training = max([_TRAINING, *(4 * (p + settings.max_rank) for p in points)]) * self.is_on
        self._values = Values(model, 0)
        self.limits: dict[str, float] = {}  # on the misfit of each sampled part, at the last review
        self.strain = 0.0  # the largest misfit over its limit, of the fits that it found
        self.adopt(Choice.from_arrays({}), 0)

    def adopt(self, choice: Choice, step: int) -> None:
        self.choice = choice
        self._sweep.fits = choice.fits
        self._sweep.sampled = tuple(
            p for p in PARTS if self.allowed and step >= choice.parts[p].in_full_until
        )

    def review(
        self, ensemble: Ensemble, trial: Trial, scale: np.ndarray | None, pool: Sample, ahead: int
    ) -> Choice | None:
        """Adopt and return a new choice, if the present one will not do for `ahead` steps. Errors count in `scale`."""
        step, before = trial.step, self.choice
        self.limits, self.strain = {}, 0.0
        self.adopt(before, step)
        self._implicit.prepare(step)
        columns, judges = trial.sample.columns_of_first(_JUDGES), trial.sample.first(_JUDGES)
        tile = Tile(judges.particles, *(array.take(columns, axis=1) for array in trial.tile[1:]))
        pieces, sketch = blocks(len(columns), self._model.dim), sketching(self._model.dim)

        def effect(part: str, value: np.ndarray) -> np.ndarray:
            """What a value of a part does to the step."""
            solved = self._implicit(value * trial.dt if part == "drift" else value)
            return solved if scale is None else solved / scale[:, None]

        @functools.cache
        def spreads(part: str) -> float:
            seen = np.hstack([sketch @ effect(part, trial.value_of(part, columns[some])) for some in pieces])
            seen -= seen[:, : judges.scouts].mean(axis=1, keepdims=True)
            return math.sqrt(np.einsum("in,in,n->", seen, seen, judges.shares))

        def misfits() -> dict[str, Misfit]:
            features, found = self._sweep.features(ensemble, step, judges.Y, tile), {}
            for part in filter(form.to_fit, PARTS):
                squares = judges.shares.copy()
                for some in pieces:
                    errors = self._sweep.value(part, features[:, some])
                    errors -= trial.value_of(part, columns[some])
                    errors = effect(part, errors)
                    squares[some] *= np.einsum("in,in->n", errors, errors)
                found[part] = Misfit(math.sqrt(squares.sum()), math.sqrt(squares[judges.scouts :].sum()))
            return found

        form = self._sweep.form(step, len(ensemble.U))
        if not form.to_fit():
            return None
        allowed = self._allowances(trial, scale)
        if not self.allowed:
            allowed["drift"] += _FOR_POINTS * spreads("drift")
        failing = {part for part in PARTS if not all(map(self._has_fit, form.to_fit(part)))}

        @functools.cache
        def leak() -> float:
            lost = square(effect("noise", trial.leak(ensemble)))
            return math.sqrt(lost * trial.dt / self._settings.grid.span)

        def limit(part: str) -> float:
            fresh = self.choice.parts[part].misfit
            if not _is_capped(form, part) or 2 * fresh <= allowed[part]:
                return max(allowed[part], fresh)
            return max(2 * fresh, _OF_THE_LEAK * leak())

        self.strain = math.inf if failing else 0.0
        for part, misfit in ({} if failing else misfits()).items():
            age, fresh = step - before.parts[part].fitted_at, before.parts[part].misfit
            coming = misfit.whole + max(misfit.whole - fresh, 0.0) * (ahead - 1) / max(age, 1)
            self.strain = max(misfit.whole / (limit(part) or math.inf), self.strain)
            if not coming <= limit(part) or age >= _OLDEST + 4 * ahead:
                failing.add(part)
        attempt = 0
        while failing:
            for part in sorted(failing):
                aims = np.array([1.0, _INNER / (spreads(part) or math.inf)]) * allowed[part]
                aims *= (_AIM if self.allowed else _AIM_FOR_POINTS) * self.choice.parts[part].closeness
                self._fit(form, part, ensemble, trial, pool, aims, effect)
            attempt += 1
            found = misfits()
            failing = {p for p in found if self._must_repeat(form, p, step, found[p], allowed[p], attempt)}
            form = self._sweep.form(step, len(ensemble.U))
        self.limits = {part: limit(part) for part in PARTS if form.to_fit(part)}
        return None if self.choice is before else self.choice

    def _must_repeat(
        self, form: Form, part: str, step: int, misfit: Misfit, allowed: float, attempts: int
    ) -> bool:
        """Note how the fits of a part have done, and what to change in the next."""
        state, repeat = self.choice.parts[part], False
        if misfit.whole <= allowed and state.fitted_at < step:
            return False
        if misfit.whole <= allowed:
            state = PartState(step, misfit.whole, min(1.0, 1.1 * state.closeness), draws=state.draws)
        elif misfit.in_tails > 0.5 * misfit.whole and state.draws < DRAWS:
            state, repeat = dataclasses.replace(state, draws=min(4 * state.draws, DRAWS)), True
        elif _is_capped(form, part) or (misfit.whole <= _LEEWAY * allowed and state.closeness <= _CLOSEST):
            state = dataclasses.replace(state, misfit=misfit.whole)
        elif attempts < _ATTEMPTS:
            state, repeat = dataclasses.replace(state, closeness=max(state.closeness / 2, _CLOSEST)), True
        else:
            wait, failures = 2**state.failures, state.failures + 1
            state = PartState(in_full_until=step + wait, failures=failures, draws=state.draws)
        self.adopt(Choice(self.choice.parts | {part: state}, self.choice.fits), step)
        return repeat

    def _allowances(self, trial: Trial, scale: np.ndarray | None) -> dict[str, float]:
        """For one step. Errors of the drift may line up over the run, and those of the noise add as squares."""
        relative, absolute = self._settings.sample_error if self.allowed else (0.0, 0.0)
        spread, size = trial.least_spread(scale), trial.size(scale)
        whole = error_allowed(relative, absolute, spread, scale)
        rounding = size * (1e-15 if spread > 1e-14 * size else 1e-11)
        part = trial.dt / self._settings.grid.span
        return {"drift": whole * part + rounding, "noise": whole * math.sqrt(part) + rounding}

    def _has_fit(self, node: Closed) -> bool:
        fit = self.choice.fits.get(node.group)
        return (
            fit is not None
            and fit.lifts.keys() == {*node.regressors, (node.group,)}
            and len(fit.lifts[node.group,]) == node.size
            and fit.rows.max(initial=0) < node.candidates.size
        )

    def _fit(
        self,
        form: Form,
        part: str,
        ensemble: Ensemble,
        trial: Trial,
        pool: Sample,
        aims: np.ndarray,
        effect: Callable[[str, np.ndarray], np.ndarray],
    ) -> None:
        """Fit a part's values anew. `aims` are the error of a term, and the relative one of a value within it."""
        nodes, fits, model = form.to_fit(part), dict(self.choice.fits), self._model
        roots = list(dict.fromkeys(root for node in nodes for root in (node.value, node.candidates)))
        self._values.bind(roots, trial.t, ensemble.modes, ensemble.R @ ensemble.centre)
        rows = max(len(fits[n.group].rows) if n.group in fits else n.points or 8 for n in nodes)
        features = rows + 4 + form.rank + model.q if part == "drift" else rows + 4 + min(model.m, 64)
        state = self.choice.parts[part]
        count = max(_TRAINING_A_FEATURE * features, _FEWEST_TRAINING) / math.sqrt(state.closeness)
        room = max(_TRAINING_ENTRIES // sum(root.size for root in roots), 2.5 * features)
        sample = pool.first(int(min(count, room)), state.draws)
        tile = self._sources.tile(sample.particles, trial.step, trial.dt)
        stacked = self._values(sample.Y, tile.dW, tile.p)
        if not math.isfinite(stacked.sum()):
            # The pass reports a NaN that it meets.
            np.nan_to_num(stacked, copy=False, nan=0.0, posinf=0.0, neginf=0.0)
        values = dict(zip(roots, np.split(stacked, np.cumsum([root.size for root in roots])), strict=False))
        inputs = {"Y": sample.Y, **model.inputs(sample.Y, tile)}
        for node in nodes:
            regression = Regression(
                sample.shares, {m: inputs[m[0]] if m else sample.Y[:0] for m in node.regressors}
            )
            value, candidates, sketch = values[node.value], values[node.candidates], sketching(node.size)
            if node in form.terms[part]:
                seen = np.hstack(
                    [sketch @ effect(part, value[:, some]) for some in blocks(*value.shape[::-1])]
                )
                aim = aims[0] / math.sqrt(len(nodes))
            else:
                seen = sketch @ value
                aim = aims[1] * regression.spread(seen)
            units = _units(node.candidates, candidates, ensemble.scale)
            chosen = regression.choose(seen, candidates, units, aim, node.points or len(candidates) // 3)
            lifts = regression.lifts(value, node.group, candidates[chosen])
            fits[node.group] = Fit(chosen, lifts, ensemble.dual)
        state = dataclasses.replace(state, fitted_at=trial.step)
        self.adopt(Choice(self.choice.parts | {part: state}, fits), trial.step)


def _units(node: Node, values: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """For each candidate row. Values that are stacked, like fields, may be in any units, and must compete alike."""
    sizes = [part.size for part in node.operands] if isinstance(node, Take) else []
    sizes = sizes if sum(sizes) == node.size else [node.size]
    squares = np.square(values[:, 1:9] - values[:, :1]).sum(axis=1)
    units = []
    for block in np.split(squares, np.cumsum(sizes)[:-1]):
        own = scale if scale is not None and len(block) == len(scale) else np.ones(len(block))
        units.append(own * (math.sqrt((block / own**2).sum()) or 1.0))
    return np.concatenate(units)


def _is_capped(form: Form, part: str) -> bool:
    """Whether the user has limited its rows, and so accepts the error of that."""
    return any(node.points for node in form.to_fit(part))
