"""The ``bayes-dr`` command: arguments in, text out."""

import io
import sys
from typing import Any

import click

from bayes_dr import __version__
from bayes_dr.cli import fitting, sensitivity, simulate
from bayes_dr.cli.help import EXAMPLES, write_examples
from bayes_dr.cli.wording import with_flags
from bayes_dr.errors import InputError
from bayes_dr.output import STAND_INS


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Prints in any code page, and turns bad input into one message and exit status 2."""

    def main(self, *args: Any, **options: Any) -> Any:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):  # a legacy code page may have no π
                stream.reconfigure(errors=STAND_INS)
        # On Windows click would take the ~ and * of a formula for a home folder and a pattern.
        return super().main(*args, **{"windows_expand_args": False, **options})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_examples(formatter, [EXAMPLES["mean"][0], EXAMPLES["effect"][0], "effect --help"])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            command = self.commands.get(ctx.invoked_subcommand or "", self)
            raise _BadInput(with_flags(str(error), command)) from error
        except OSError as error:
            if error.filename is None:
                raise
            raise _BadInput(f"Cannot use {error.filename}: {error.strerror}.") from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="bayes-dr")
def main() -> None:
    """Means and treatment effects when the outcome is missing for some units."""


for _name in ("demo", "mean", "total", "quantile", "effect", "compare", "report"):
    main.add_command(getattr(fitting, _name))
main.add_command(sensitivity.confounding)
main.add_command(sensitivity.sensitivity)
main.add_command(simulate.simulate_command)
main.add_command(simulate.reproduce_command)
