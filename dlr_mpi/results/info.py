"""What a file holds, for people and for scripts."""

import math
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.results import phrases, reader, sensitivity, series, updates
from dlr_mpi.results.answer import NUMBERS, Answer, report
from dlr_mpi.results.observable import ObservableSeries
from dlr_mpi.results.result import Run
from dlr_mpi.results.selection import listed
from dlr_mpi.results.stored import StoredFile
from dlr_mpi.results.study_result import StudyResult
from dlr_mpi.results.table import convergence, divergences, printable, table_of
from dlr_mpi.storage.run_file import OBSERVABLE_PARTS

# A job writes its heartbeat every few seconds, between steps.
_SILENT_SECONDS = 60.0


def summary(file: str | os.PathLike[str]) -> dict[str, Any]:
    """The facts about `file` in types that strict JSON has: what is not a finite number is None."""
    with reader.reading(file) as (source, result):
        own = _FACTS[source.kind](result)
        facts = {
            "file": str(file),
            "kind": source.kind,
            "status": source.status,
            "message": source.message,
            "heartbeat": source.heartbeat,
            "silent": _silence(source) is not None,
            **own,
            "warnings": _warnings(result),
            "job": source.job,
            "versions": source.versions,
        }
    return _plain(facts)


def describe(file: str | os.PathLike[str]) -> str:
    """The same as text."""
    with reader.reading(file) as (source, result):
        kind = {"answer": "an answer", "sensitivity": "a sensitivity analysis"}.get(
            source.kind, f"a {source.kind}"
        )
        lines = [("file", f"{file}: {kind}, {checks.size(source.path.stat().st_size)}"), *_status(source)]
        lines += [(name, _settings(source.job.get(name))) for name in ("model", "solver")]
        if isinstance(result, Run):
            lines += _run_lines(result)
            below = ""
        elif isinstance(result, StudyResult):
            lines += _study_lines(source, result)
            below = f"\n\n{table_of(result)}"
        elif isinstance(result, sensitivity.Sensitivity):
            lines += [("sensitivity", _settings(source.job.get("sensitivity")))]
            below = "\n\n" + "\n".join(map(printable, sensitivity.report(result)))
        else:
            lines += [("estimate", _settings(source.job.get("estimate")))]
            below = "\n\n" + "\n".join(map(printable, report(result)))
        lines += [("warning", warning) for warning in _warnings(result)]
        return "\n".join(f"{name:<12}{printable(value)}" for name, value in lines) + below


def _silence(source: StoredFile) -> float | None:
    """For how many seconds a job that claims to run has not written, if that is suspicious."""
    seconds = time.time() - source.heartbeat
    return seconds if source.status == "running" and seconds > _SILENT_SECONDS else None


def _status(source: StoredFile) -> Iterator[tuple[str, str]]:
    if seconds := _silence(source):
        silence = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
        yield (
            "status",
            f"running, but silent for {silence}, so it was probably killed; --resume goes on with it",
        )
    else:
        yield "status", source.status
    yield from (("", line) for line in source.message.splitlines())


def _warnings(result: Run | StudyResult | Answer | sensitivity.Sensitivity) -> list[str]:
    if isinstance(result, Answer | sensitivity.Sensitivity):
        return list(result.warnings)
    if isinstance(result, StudyResult):
        return divergences(result)
    return [*result.file.job.get("origin", {}).get("warnings", ()), *series.warnings(result)]


def _run_facts(result: Run) -> dict[str, Any]:
    def last(values: np.ndarray) -> Any:
        return values[-1] if len(values) else None

    def spread(components: slice) -> Any:
        return last(series.spread(result, components, slice(-1, None)))

    def observable(of: ObservableSeries) -> dict[str, Any]:
        unseen = phrases.alike(of.mean[-1:], of.variance[-1:], of.corrected[-1:], 0)
        bound = np.where(unseen, phrases.chance_of_unseen(result.file.particles), np.nan)
        return {**{part: last(getattr(of, part)) for part in OBSERVABLE_PARTS}, "upper_bound": last(bound)}

    return {
        "dim": result.file.dim,
        "particles": result.file.particles,
        "rows": len(result.t),
        "planned_rows": len(result.file.planned),
        "t": last(result.t),
        "t_end": result.file.planned[-1],
        "rank": last(result.rank),
        "largest_rank": last(np.sort(result.rank)),
        "error": last(result.error),
        "step_error": last(result.step_error),
        "spread": spread(slice(None)),
        "regularised_steps": result.file.rows("regularised_steps").sum(),
        "kept_times": result.file.kept_times,
        "fields": {
            name: {
                "shape": list(result.file.shapes[name]),
                "error": last(result.field_error[name]),
                "step_error": last(result.file.by_field("field_step_error")[name]),
                "spread": spread(part),
            }
            for name, part in result.fields.items()
        },
        "observables": {name: observable(of) for name, of in result.observables.items()},
        **updates.facts(result),
    }


def _run_lines(result: Run) -> Iterator[tuple[str, str]]:
    facts = _run_facts(result)
    rows = f"{facts['rows']:,} of {facts['planned_rows']:,}"
    if not facts["rows"]:
        yield "rows", rows
        return
    yield "rows", f"{rows}, from t = {result.t[0]:g} to {facts['t']:g}"
    kept = f"all at t = {listed(facts['kept_times'])}" if len(facts["kept_times"]) else "at no time all"
    yield "kept", f"{result.file.paths} particles in every row, {kept}"
    varies = f" in the last row, between {result.rank.min()} and {result.rank.max()} over the run"
    yield "rank", f"{facts['rank']}{varies if np.ptp(result.rank) else ''}"
    error, spread = facts["error"], facts["spread"]
    yield "spread", f"{spread:.3g}"
    if math.isnan(error):
        yield "error", "not measured, as the run has no shadows"
    else:
        yield "error", phrases.error_text(error, spread)
        yield "step error", phrases.error_text(facts["step_error"], spread)
    for name, field in facts["fields"].items():
        sizes = phrases.field_text(field["spread"], field["error"], field["step_error"])
        yield "field", f"{name} ({' x '.join(map(str, field['shape']))}): {sizes}"
    if facts["regularised_steps"]:
        yield "regularised", f"{facts['regularised_steps']:,} steps"
    for name, of in result.observables.items():
        yield from (
            ("observable", line) for line in phrases.observable_lines(name, of, result.file.particles, -1)
        )
    yield from updates.lines(result)


def _study_facts(study: StudyResult) -> dict[str, Any]:
    kinds = convergence(study)
    variants: dict[str, Any] = {name: {} for name in study.variants}
    for i, facts in enumerate(variants.values()):
        for kind, prefix in (("sup", ""), ("final", "final_")):
            facts[f"error_{kind}"] = kinds[kind].errors[i]
            facts[f"{prefix}slope"], facts[f"{prefix}slope_stderr"] = kinds[kind].lines[i]
        facts |= {state: (study.state[i] == state).sum(axis=1) for state in ("done", "diverged")}
    return {"vary": study.vary, "values": study.values, "runs": study.state.shape[2], "variants": variants}


def _study_lines(source: StoredFile, study: StudyResult) -> Iterator[tuple[str, str]]:
    yield "reference", _settings(source.job.get("study", {}).get("reference"))
    finished = (study.state != "pending").all(axis=(0, 1))
    yield "runs", f"{finished.sum():,} of {len(finished):,}"


def _answer_facts(answer: Answer) -> dict[str, Any]:
    asked = ("observable", "above", "at", "quantile", "confidence", "integrator")
    facts = {name: getattr(answer, name) for name in (*asked, "met", "each_met", "rare", *NUMBERS)}
    return facts | {"levels": [level._asdict() for level in answer.levels], "notes": list(answer.notes)}


def _sensitivity_facts(result: sensitivity.Sensitivity) -> dict[str, Any]:
    facts = {name: getattr(result, name) for name in (*sensitivity.FACTS, "t", "variance")}
    indices = {kind: getattr(result, kind)._asdict() for kind in sensitivity.KINDS}
    return facts | indices | {"inputs": list(result.inputs), "axes": list(result.axes)}


_FACTS: dict[str, Any] = {
    "run": _run_facts,
    "study": _study_facts,
    "answer": _answer_facts,
    "sensitivity": _sensitivity_facts,
}


def _settings(table: Any) -> str:
    """The keys of a table that are set and switched on."""
    unset = [("alpha", 0), ("beta", 0), ("stream", 0), ("increments", False)]
    return ", ".join(
        f"{key} = {checks.shown(value)}"
        for key, value in (table or {}).items()
        if value is not None and (key, value) not in unset
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
