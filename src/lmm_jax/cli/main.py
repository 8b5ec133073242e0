"""The entry point: registers the commands, and turns expected failures into exit codes."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import lmm_jax
from lmm_jax.cli.output import note
from lmm_jax.errors import InputError, LmmError, LmmWarning

COMMANDS: tuple[Any, ...] = ()

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lmm-jax {lmm_jax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The LIBOR Market Model: calibrate, simulate, price and hedge. Start with `lmm-jax demo`."""


for _command in COMMANDS:
    app.command()(_command)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if issubclass(category, LmmWarning):
            note(message, "Warning: ")
        else:
            show_other(message, category, *rest, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LmmWarning)
        warnings.showwarning = show
        try:
            app(list(arguments), prog_name="lmm-jax")
        except LmmError as error:
            note(error, "Error: ")
            return 2 if isinstance(error, InputError) else 1
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    # Unwinding, unlike the default of dying at once, removes any partly written file.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        sys.exit(run(sys.argv[1:]))
    except BrokenPipeError:
        os._exit(1)
