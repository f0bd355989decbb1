"""The command group, and how errors and warnings reach the terminal."""

import os
import warnings
from typing import Any

import click

import ladjax
from ladjax.cli.check import check
from ladjax.cli.examples import demo, study
from ladjax.cli.fit import fit
from ladjax.cli.score import compare, sweep
from ladjax.support.report import visible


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
            except MemoryError as error:
                raise _Refusal(
                    "There is not enough memory for this request. Ask for less."
                ) from error
            except KeyboardInterrupt:
                _stop_now()
            except click.exceptions.NoArgsIsHelpError:
                raise
            except click.UsageError as error:
                raise _Refusal(visible(error.format_message())) from error


def _stop_now() -> None:
    """Finished chunks are already on disk, and a normal exit would wait for the running ones."""
    click.echo("Interrupted. With --checkpoint, the same command resumes.", err=True)
    os._exit(130)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {visible(str(message))}", err=True)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ladjax.__version__, prog_name="ladjax")
@click.option(
    "--no-cache",
    is_flag=True,
    envvar="LADJAX_NO_CACHE",
    help="Do not keep compiled code in the user's cache folder.",
)
def main(no_cache: bool) -> None:
    """Robust model selection by Likelihood as Data.

    Finds the simplest model that is within a tolerance of the best. Start with `ladjax demo`.
    """
    if no_cache and not os.environ.get("LADJAX_NO_CACHE"):
        os.environ["LADJAX_NO_CACHE"] = "1"
        click.get_current_context().call_on_close(lambda: os.environ.pop("LADJAX_NO_CACHE"))


main.add_command(check)
main.add_command(compare)
main.add_command(demo)
main.add_command(fit)
main.add_command(study)
main.add_command(sweep)
