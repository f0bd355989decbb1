"""The command group, and how errors and warnings reach the terminal."""

import warnings
from typing import Any

import click

import ladjax
from ladjax.cli.compare import compare
from ladjax.cli.demo import demo
from ladjax.cli.fit import fit
from ladjax.report import visible


class _Refusal(click.ClickException):
    exit_code = 2


class _Program(click.Group):
    """Turns bad input into one line and exit status 2, and each warning into one line."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ladjax.LadjaxWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except ladjax.InputError as error:
                raise _Refusal(visible(str(error))) from error
            except click.exceptions.NoArgsIsHelpError:
                raise
            except click.UsageError as error:
                raise _Refusal(visible(error.format_message())) from error


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {visible(str(message))}", err=True)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ladjax.__version__, prog_name="ladjax")
def main() -> None:
    """Robust model selection by Likelihood as Data.

    Finds the simplest model that is within a tolerance of the best. Start with `ladjax demo`.
    """


main.add_command(compare)
main.add_command(demo)
main.add_command(fit)
