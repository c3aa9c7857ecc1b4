"""The commands that run Monte Carlo studies: simulate and reproduce."""

import json
import runpy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

import bayes_dr as bd
from bayes_dr.cli import options
from bayes_dr.cli.help import Documented
from bayes_dr.cli.printing import records, warn
from bayes_dr.cli.wording import with_flags
from bayes_dr.core.estimands import EFFECT_ESTIMANDS, MEAN_ESTIMANDS
from bayes_dr.errors import InputError, suggestion
from bayes_dr.options.arguments import check_seed
from bayes_dr.output import as_path, write_csv

_TABLES = (".csv", ".md", ".tex")
_FILE = options.File(dir_okay=False)

_reps = click.option("--reps", default=1000, show_default=True, help="Samples of each size.")
_workers = click.option("--workers", default=1, show_default=True, help="Local processes.")
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
_out = click.option(
    "--out", multiple=True, type=_FILE, help="Write the table as .csv, .md or .tex; repeatable."
)


class _Command(options.ListCommand):
    """Lets ``--out`` and ``--truth`` be repeated without their taking the words that follow."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            joined += (
                [f"{joined.pop()}={word}"] if joined[-1:] in (["--out"], ["--truth"]) else [word]
            )
        return super().parse_args(ctx, joined)


def _truth(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> Any:
    try:
        values = {word.rpartition("=")[0]: float(word.rpartition("=")[2]) for word in words}
    except ValueError:
        raise InputError("Give --truth a number, or QUANTITY=NUMBER for each quantity.") from None
    return values.get("", values or None)


@click.command("simulate", cls=_Command)
@click.argument("scenario", type=options.File(readable=False))
@click.option(
    "--n", multiple=True, type=int, metavar="N...", help="Sample sizes. [default: 200 1000]"
)
@_reps
@click.option(
    "--methods",
    multiple=True,
    metavar="METHOD...",
    help="Names, 'wls(form=nr)' or FILE.py:FUNCTION. [default: the paper's nine]",
)
@click.option(
    "--outcome-model", metavar="correct|wrong", help="Of a named scenario. [default: both]"
)
@click.option(
    "--propensity-model", metavar="correct|wrong", help="Of a named scenario. [default: both]"
)
@click.option("--noise", type=float, help="Named scenarios: the SD of y given x. [default: 1]")
@click.option("--selection", type=float, help="Named scenarios: its strength. [default: 1]")
@click.option("--outcome", metavar="FORMULA", help="Your own outcome model.")
@click.option("--propensity", metavar="TERMS", help="Your own propensity model.")
@click.option("--observe", metavar="RULE", help="A table: the probability that a row's y is seen.")
@click.option(
    "--truth",
    multiple=True,
    callback=_truth,
    metavar="[QUANTITY=]VALUE",
    help="A function: its true value.",
)
@options.arms(required=False)
@options.estimand(MEAN_ESTIMANDS + EFFECT_ESTIMANDS)
@options.quantiles
@options.total
@options.study
@click.option("--screen/--no-screen", default=True, help="Check each fit's overlap and misfit.")
@_workers
@_scheduler
@_out
@click.option("--checkpoint", type=options.File(), help="A folder to keep. [default: beside --out]")
@click.option("--replicates", type=_FILE, help="Write every fit to this CSV file.")
@click.option("--plot-errors", type=_FILE, help="Draw the errors in this file.")
@click.option("--plot-coverage", type=_FILE, help="Draw the coverage in this file.")
@click.option("--mcse", is_flag=True, help="Show Monte Carlo standard errors.")
@options.as_json
def simulate_command(
    scenario: str,
    out: tuple[str, ...],
    replicates: str | None,
    plot_errors: str | None,
    plot_coverage: str | None,
    mcse: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Measure methods on many samples from SCENARIO.

    SCENARIO is kang-schafer, kang-schafer-swapped, kang-schafer-effect or bang-robins; a file with
    a complete table; or FILE.py:FUNCTION. With --out, an interrupted study can be resumed.
    """
    from bayes_dr.simulation.checkpoint import Checkpoint
    from bayes_dr.simulation.study import answers, why_warned

    pictures = {
        kind: to for kind, to in [("errors", plot_errors), ("coverage", plot_coverage)] if to
    }
    options.check_files(out, _TABLES, scenario)
    options.check_files([replicates] if replicates else [], (".csv",), scenario, *out)
    options.check_files(list(pictures.values()), options.PICTURES)
    arguments = options.given(flags)
    if "methods" in arguments:
        arguments["methods"] = [_function_or_text(word) for word in arguments["methods"]]
    source = _function_or_text(scenario)
    reading = {key: arguments.pop(key) for key in options.READING if key in arguments}
    if reading:
        source = bd.read(scenario, **reading)
    temporary = bool(out) and "checkpoint" not in arguments
    if temporary:
        arguments["checkpoint"] = f"{out[0]}.checkpoint"

    with _explaining_stops(arguments.get("checkpoint")):
        study = bd.simulate(source, **arguments)
    tidy = study.tidy()
    if as_json:
        facts = {key: getattr(study, key) for key in ("truth", "random_seed", "warnings")}
        click.echo(json.dumps({"results": records(tidy), **facts, "why_warned": why_warned(study)}))
    else:
        click.echo(answers(study, mcse, with_flags))
    warn(study.warnings)
    for path in out:
        _write(
            path, tidy, partial(study.to_markdown, mcse=mcse), partial(study.to_latex, mcse=mcse)
        )
    if replicates:
        write_csv(study.replicates(), replicates)
    for kind, path in pictures.items():
        study.plot(kind).savefig(path, dpi=150)
    if temporary:
        Checkpoint(arguments["checkpoint"]).remove()
    if (tidy["failed"] == tidy["reps"]).all():
        raise InputError("Every fit failed, for the reasons above.")


@click.command("reproduce", cls=Documented)
@_reps
@click.option("--seed", "random_seed", default=1, show_default=True, help="The samples' seed.")
@click.option("--claims/--no-claims", default=True, help="Also check the claims made in prose.")
@_workers
@_scheduler
@_out
@options.progress
@options.as_json
def reproduce_command(claims: bool, out: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Rerun Tables 1–8 of Kang and Schafer (2007).

    Prints the published figures beside ours. The exit status is 1 if a row of the tables disagrees.
    """
    from bayes_dr.simulation import paper
    from bayes_dr.simulation.claims import check_claims, claims_table

    options.check_files(out, _TABLES)
    seed = check_seed(flags["random_seed"])
    with _explaining_stops(None):
        judged = paper.judge(paper.errors(**flags))
        table = paper.beside(judged, numbered=True)
        for path in out:
            _write(path, judged, table.markdown, table.latex)
        if not as_json:
            click.echo(f"Kang and Schafer (2007), against {flags['reps']} replicates, seed {seed}.")
            click.echo(paper.report(judged))
        checked = check_claims(**flags) if claims else None
    if as_json:
        prose = [] if checked is None else records(checked)
        click.echo(json.dumps({"results": records(judged), "claims": prose, "random_seed": seed}))
    elif checked is not None:
        click.echo(
            f"\nClaims made in prose, with the y-model wrong\n{claims_table(checked).text()}"
        )
    if not judged["agrees"].all():
        raise click.exceptions.Exit(1)


@contextmanager
def _explaining_stops(checkpoint: str | None) -> Iterator[None]:
    from bayes_dr.simulation.engines import WorkerError

    resume = f" Finished batches are in {checkpoint}, and the same command resumes."
    resume = resume if checkpoint else ""
    try:
        yield
    except WorkerError as error:
        raise click.ClickException(f"{error}{resume}") from error
    except KeyboardInterrupt:
        click.echo(f"Interrupted.{resume}", err=True)
        raise click.exceptions.Exit(130) from None


def _function_or_text(word: str) -> Any:
    """Return the function that ``FILE.py:NAME`` names, or any other word as it is."""
    path, _, name = word.rpartition(":")
    if not path.endswith(".py"):
        return word
    try:
        defined = runpy.run_path(str(as_path(path)))
    except Exception as error:
        raise InputError(f"Cannot run {path}: {type(error).__name__}: {error}") from error
    functions = {key: value for key, value in defined.items() if callable(value)}
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}. {suggestion(name, functions)}")
    return functions[name]


def _write(path: str, frame: Any, markdown: Callable[[], str], latex: Callable[[], str]) -> None:
    from bayes_dr.simulation.tables import written

    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(frame, path)
    else:
        written(markdown() if suffix == ".md" else latex(), path)
