"""One figure for a result of any kind, drawn without a display."""

import os
from collections.abc import Sequence
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError
from dlr_mpi.results import reader
from dlr_mpi.results.figures.answer import answer_figure
from dlr_mpi.results.figures.run import run_figure
from dlr_mpi.results.figures.sensitivity import sensitivity_figure
from dlr_mpi.results.figures.study import study_figure
from dlr_mpi.results.figures.style import paper_style
from dlr_mpi.results.result import Run
from dlr_mpi.results.target import drafting

# Matplotlib's pgf format would hand the file's names to LaTeX.
_FORMATS = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {"pgf", "raw", "rgba"})


def plot(
    file: str | os.PathLike[str],
    image: str | os.PathLike[str] | None = None,
    at: Sequence[float] | None = None,
    only: Sequence[str] | None = None,
) -> Path:
    """Draw the result in `file`, and return the image's path: by default, that of `file` with .png.

    For a run, `at` is the place of the sample paths, and `only` names the fields and observables to draw.
    """
    with reader.reading(file) as (source, result):
        if (at or only) and not isinstance(result, Run):
            raise InputError(f"--at and --only are for a run, and {file} holds no run; leave them out")
        path = Path(file).with_suffix(".png") if image is None else checks.path("-o", image)
        with drafting(path, _FORMATS) as draft, paper_style():
            if isinstance(result, Run):
                figure = run_figure(result, at, only)
            elif isinstance(result, reader.StudyResult):
                figure = study_figure(source, result)
            elif source.kind == "sensitivity":
                figure = sensitivity_figure(source, result)
            else:
                figure = answer_figure(source, result)
            figure.savefig(draft, format=path.suffix[1:].lower())
    return path
