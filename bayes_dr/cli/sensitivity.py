"""The commands that question a fit's assumptions: confounding and sensitivity."""

import json
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import bayes_dr as bd
from bayes_dr.cli import fitting, options
from bayes_dr.cli.printing import finding_records, records, warn
from bayes_dr.core.estimands import EFFECT_ESTIMANDS, MEAN_ESTIMANDS
from bayes_dr.errors import InputError
from bayes_dr.output import printable, write_atomically

if TYPE_CHECKING:
    from bayes_dr.results.confounding import Confounding
    from bayes_dr.results.sensitivity import Sensitivity


def _fit_flags(command: Any) -> Any:
    """Add the flags that both commands end with. A saved fit needs no --outcome."""
    command = options.together(
        click.option(
            "--threshold",
            type=float,
            help="The value that a conclusion turns on. [default: no effect]",
        ),
        click.option(
            "--plot",
            type=options.File(dir_okay=False),
            help="Draw it in a .png, .pdf or .svg file.",
        ),
        options.as_json,
        options.formulas,
        fitting.method_option,
        options.arms(required=False),
        options.estimand(MEAN_ESTIMANDS + EFFECT_ESTIMANDS),
        options.selection,
        options.quantiles,
        options.total,
        options.analysis,
        options.draws,
    )(command)
    next(each for each in command.__click_params__ if each.name == "outcome").required = False
    return command


def _numbers(flag: str, help: str) -> options.Decorator:
    return click.option(flag, type=float, multiple=True, metavar="NUMBER...", help=help)


@click.command(cls=options.ListCommand)
@click.option(
    "--benchmark", multiple=True, metavar="COLUMN...", help="Covariates to compare with, together."
)
@_numbers("--times", "Multiples of the benchmark. [default: 1 2 3]")
@_numbers("--cf-y", "Shares of the outcome's residual variance.")
@_numbers("--cf-d", "Shares of the squared weights.")
@click.option("--rho", type=float, help="How closely its two effects line up. [default: 1]")
@_fit_flags
def confounding(plot: str | None, as_json: bool, **flags: Any) -> None:
    """Bound the answer under unmeasured confounding.

    FILE is a saved fit, or with --outcome a table.
    """
    from bayes_dr.results.confounding import answer

    asked = _taken(flags, "benchmark", "times", "cf_y", "cf_d", "rho", "threshold")
    fit = _fit(flags, plot)
    analysis = fit.confounding(**asked)
    if as_json:
        first = records(analysis.tidy())[0]
        facts = {key: first[key] for key in first if key.startswith(("robustness", "e_value"))}
        facts |= {"benchmarks": records(analysis.benchmarks), "notes": analysis.notes}
        _echo_json(fit, analysis, facts)
    else:
        click.echo(printable(answer(analysis)))
    _finish(fit, analysis, plot)


@click.command(cls=options.ListCommand)
@click.option(
    "--shift",
    multiple=True,
    callback=options.departures,
    metavar="NUMBER...",
    help="How far the unseen outcomes lie above their predictions (delta adjustment); or "
    "a prior, 'Normal(mu=0, sigma=2)'. [default: a grid]",
)
@click.option(
    "--tilt",
    multiple=True,
    callback=options.departures,
    metavar="NUMBER...",
    help="Instead: log odds of being seen, per unit of the outcome.",
)
@options.choice("--on", ("missing", "counterfactual"), "Which outcomes of an effect depart.")
@click.option(
    "--arms",
    multiple=True,
    callback=options.multipliers,
    metavar="LEVEL[=TIMES]...",
    help="The arms whose outcomes depart.",
)
@options.follow_up
@_fit_flags
def sensitivity(plot: str | None, as_json: bool, **flags: Any) -> None:
    """Vary the answer under outcomes missing not at random.

    FILE is a saved fit, or with --outcome a table.
    """
    from bayes_dr.results.sensitivity import answer

    asked = _taken(flags, "shift", "tilt", "on", "arms", "threshold")
    fit = _fit(flags, plot)
    analysis = fit.sensitivity(**asked)
    if as_json:
        points = {
            "tipping_point": analysis.tipping_point,
            "reversal_point": analysis.reversal_point,
        }
        _echo_json(fit, analysis, points)
    else:
        click.echo(printable(answer(analysis)))
    _finish(fit, analysis, plot)


def _taken(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    return options.given({name: flags.pop(name) for name in names})


def _fit(flags: dict[str, Any], plot: str | None) -> "bd.Result":
    """Fit the table, or open the saved fit."""
    options.check_files([plot] if plot else [], options.PICTURES, flags["file"])
    if flags["outcome"] is not None:
        return fitting.fitted(fitting.arguments_of(flags))
    context = click.get_current_context()
    for name in flags:
        typed = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if typed and name not in ("file", "progressbar"):
            raise InputError(
                f"`{name}` describes a new fit, which needs `outcome` too. For a saved fit, leave "
                "it out."
            )
    try:
        return bd.load(flags["file"])
    except InputError as error:
        raise InputError(f"{error} To fit a table, give `outcome`.") from None


def _echo_json(fit: "bd.Result", analysis: "Confounding | Sensitivity", facts: dict) -> None:
    shared = {"sentence": analysis.sentence, "estimate": fit.estimate, "level": fit.level}
    rest: dict[str, Any] = {
        "tidy": records(analysis.tidy()),
        "warnings": [*fit.warnings, *analysis.warnings],
    }
    rest["findings"] = finding_records(fit.findings)
    click.echo(json.dumps(shared | facts | rest))


def _finish(fit: "bd.Result", analysis: "Confounding | Sensitivity", plot: str | None) -> None:
    warn([*fit.warnings, *analysis.warnings])
    if plot:
        from matplotlib.figure import Figure

        figure = Figure((6, 4.6), layout="constrained")
        analysis.plot(figure.subplots())
        with write_atomically(plot) as temporary:
            figure.savefig(temporary, dpi=150)
        click.echo(f"Wrote {plot}", err=True)
