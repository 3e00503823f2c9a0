"""The figure of a run: the fields, then the observables, then the evidence for trusting them."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from dlr_mpi.results.fields import fields_of
from dlr_mpi.results.figures.observables import observable_panels
from dlr_mpi.results.figures.parameters import parameter_sections
from dlr_mpi.results.figures.solution import check_place, solution_sections
from dlr_mpi.results.figures.solver import solver_section
from dlr_mpi.results.figures.style import Section, literal, page, title
from dlr_mpi.results.figures.updates import filter_sections
from dlr_mpi.results.result import Run
from dlr_mpi.results.wanted import Wanted

_MAX_FIELDS = 8
_MAX_OBSERVABLES = 12


def run_figure(result: Run, at: Sequence[float] | None = None, only: Sequence[str] | None = None) -> Figure:
    """Call it within `paper_style`."""
    result.file.row_at(None)  # refuses a file with no complete row
    everywhere = {field.name: field for field in fields_of(result)}
    wanted = Wanted(only, [*everywhere, *result.observables])
    fields, names = [everywhere[name] for name in wanted.among(everywhere)], wanted.among(result.observables)
    shown = fields[:_MAX_FIELDS]
    sections = solution_sections(result, shown, check_place(at, shown))
    if names:
        panels = [panel for name in names[:_MAX_OBSERVABLES] for panel in observable_panels(result, name)]
        sections.append(Section("Observables", panels))
    sections += filter_sections(result)
    sections += parameter_sections(result, names, shown)
    sections.append(solver_section(result))

    solver = result.file.job.get("solver", {})
    rank = "adaptive rank" if isinstance(solver.get("rank"), dict) else f"rank {result.file.modes}"
    facts = [
        f"d = {result.file.dim:,}",
        f"M = {result.file.particles:,}",
        rank,
        literal(str(solver.get("scheme"))),
    ]
    counts = (("fields", len(fields), _MAX_FIELDS), ("observables", len(names), _MAX_OBSERVABLES))
    if cut := [f"{most} of {count} {kind}" for kind, count, most in counts if count > most]:
        facts.append(f"the first {' and '.join(cut)} (--only picks others)")
    return page(sections, title(result.file, facts))
