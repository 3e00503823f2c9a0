"""The command line. Each command imports what it needs when it is called, so that all start quickly."""

import contextlib
import importlib
import os
import sys
from collections.abc import Sequence

from dlr_mpi.cli import console
from dlr_mpi.cli.arguments import parser
from dlr_mpi.errors import InputError, RunError, Stopped
from dlr_mpi.run import signals

_HOMES = {
    "run": "run",
    "study": "study",
    "estimate": "estimate",
    "sensitivity": "estimate",
    "info": "results",
    "plot": "results",
    "export": "results",
    "init": "init",
    "doctor": "doctor",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command. The status is 0 if done, 1 if failed, 2 for bad input and 75 if stopped early."""
    with console.showing_messages():
        try:
            options = vars(parser().parse_args(argv))
            name = options.pop("command")
            # This early, so that a scheduler's signal during the imports does not kill the job.
            resumable = "resume" in options and not options.get("dry_run")
            with signals.catching() if resumable else contextlib.nullcontext():
                getattr(importlib.import_module(f"dlr_mpi.cli.{_HOMES[name]}"), name)(**options)
            sys.stdout.flush()
        except InputError as error:
            return console.end(2, f"error: {error}")
        except RunError as error:
            return console.end(1, f"error: {error}")
        except Stopped as stop:
            return console.end(75, str(stop))
        except KeyboardInterrupt:
            return console.abort(130, "Interrupted.")
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python would try to flush once more on leaving.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
