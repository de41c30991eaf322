"""The list of commands. Each parses its options, calls a public function and prints the result."""

from typing import Annotated

import typer
from typer import Option

import conetomo
from conetomo.cli import estimating, exchanging, looking, making, reconstructing
from conetomo.cli.flags import GroupedHelp
from conetomo.cli.running import Command, spread

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"conetomo {conetomo.__version__}")
        raise typer.Exit


@app.callback()
def _conetomo(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Reconstruct images from cone data. To begin, try: conetomo demo OUTDIR"""


_COMMANDS: tuple[Command, ...] = (
    making.demo,
    making.simulate,
    reconstructing.reconstruct,
    estimating.sources,
    estimating.measure,
    exchanging.import_,
    exchanging.export,
    looking.info,
    looking.plot,
    looking.arm,
    looking.calibrate,
    looking.compare,
    looking.check,
    making.convert,
    making.project,
)
for _command in _COMMANDS:
    app.command(_command.__name__.rstrip("_"), cls=GroupedHelp)(spread(_command))
