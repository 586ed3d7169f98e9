"""What surrounds every command: its progress bar and its exit status."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cosim.agents.interrupts import Terminated, interrupting_on_sigterm
from cosim_adapters.errors import CosimError, InputError

# Exit statuses. As in a shell, that after a signal is 128 plus its number.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143

_ALMOST_DONE = 0.999
"""A bar that is full stops its clock, and another stage may follow."""


@contextmanager
def reporting_errors(debug: bool, problems_as_json: bool = False) -> Iterator[None]:
    """Turn whatever ends a command into a message and an exit status.

    Args:
        debug: Whether to let an error through, with its traceback.
        problems_as_json: Whether to list the problems of bad input on standard output too.
    """
    try:
        with interrupting_on_sigterm():
            yield
    except (typer.Exit, BrokenPipeError):
        raise
    except KeyboardInterrupt as interrupt:
        typer.echo(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), err=True)
        raise typer.Exit(TERMINATED if isinstance(interrupt, Terminated) else INTERRUPTED) from None
    except Exception as error:
        if debug:
            raise
        message = str(error)
        if problems_as_json and isinstance(error, InputError):
            typer.echo(json.dumps({"problems": error.problems}, indent=2))
        if not isinstance(error, CosimError):
            message = f"cosim failed unexpectedly ({type(error).__name__}: {error}). Add --debug to see where."
        typer.echo("\n".join([f"Error: {message}", *getattr(error, "__notes__", ())]), err=True)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


def log_to_stderr(context: typer.Context, verbose: bool) -> None:
    """For `--verbose`: show cosim's log until the command ends."""
    logger = logging.getLogger("cosim")
    if verbose and not logger.isEnabledFor(logging.INFO):
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
        context.call_on_close(partial(logger.removeHandler, handler))
        context.call_on_close(partial(logger.setLevel, logger.level))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Show a bar on a terminal. Gives the function that moves it."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    hidden = not console.is_terminal or logging.getLogger("cosim").isEnabledFor(logging.INFO)
    with Progress(*columns, console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task("Loading", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=min(done, _ALMOST_DONE))
