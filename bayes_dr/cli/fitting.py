"""The commands that analyse one table: demo, the estimates, compare and report."""

import json
import re
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

import bayes_dr as bd
from bayes_dr.cli import options
from bayes_dr.cli.help import Documented
from bayes_dr.cli.printing import finding_records, records, warn
from bayes_dr.cli.wording import with_flags
from bayes_dr.core.estimands import EFFECT_ESTIMANDS, MEAN_ESTIMANDS
from bayes_dr.errors import InputError
from bayes_dr.options.arguments import at_least
from bayes_dr.options.methods import (
    COMPARED_BY_DEFAULT,
    DEFAULT_METHOD,
    METHODS,
    as_method,
    as_methods,
)

if TYPE_CHECKING:
    import pandas as pd

_NAMES = "One of the methods below; with options, 'wls(form=nr)'."
method_option = click.option("--method", default=DEFAULT_METHOD, show_default=True, help=_NAMES)
_methods = click.option(
    "--methods",
    multiple=True,
    metavar="METHOD...",
    help=f"The methods to compare. [default: {' '.join(COMPARED_BY_DEFAULT)}]",
)
_save = click.option(
    "--save",
    type=options.File(dir_okay=False),
    help="Keep the fit, with all of FILE's rows and columns.",
)
_imputations = options.together(
    click.option(
        "--imputations",
        type=options.File(dir_okay=False),
        help="Write completed tables, stacked: .csv for R's mice, .dta for Stata's mi.",
    ),
    click.option(
        "--shift",
        multiple=True,
        callback=options.departures,
        help="Add this to the imputed outcomes (delta adjustment).",
    ),
    click.option(
        "--tilt",
        multiple=True,
        callback=options.departures,
        help="Instead: log odds of being seen, per unit of the outcome.",
    ),
    click.option(
        "--arms",
        multiple=True,
        callback=options.multipliers,
        help="The arms that --shift or --tilt moves.",
    ),
)
_LONG_FORMS = {".csv": "mice", ".dta": "stata"}


@click.command(cls=Documented)
@click.option("--n", default=1000, show_default=True, help="Rows to draw.")
@method_option
@options.seed
def demo(n: int, method: str, random_seed: int | None) -> None:
    """Estimate a known mean from a Kang–Schafer sample."""
    seed = 1 if random_seed is None else random_seed
    table, formula = bd.kang_schafer(n, random_seed=seed), "y ~ x1 + x2 + x3 + x4"
    naive = bd.mean(table, formula, method="naive")
    fit = bd.mean(table, formula, method=method, random_seed=seed)
    click.echo(
        f"A Kang–Schafer sample of {fit.n} rows, in which y is seen for {fit.n_observed}.\n"
        f"The formula {formula} is wrong for both y and the response.\n"
    )
    posterior = f"posterior ({fit.method})" if fit.method.startswith("bayes") else fit.method
    for name, each in {"naive mean": naive, posterior: fit}.items():
        low, high = each.interval
        click.echo(f"{name:26}{each.estimate:7.1f}   95% interval {low:.1f} to {high:.1f}")
    click.echo(f"{'mean had all been seen':26}{table['y_full'].mean():7.1f}")
    click.echo(f"{'truth':26}{210:7.1f}")
    warn(fit.warnings)


_of_one_outcome = options.together(
    options.formulas,
    method_option,
    options.estimand(MEAN_ESTIMANDS),
    options.analysis,
    options.draws,
    _save,
    _imputations,
    options.as_json,
)


@click.command(cls=options.ListCommand)
@click.option("--response", metavar="TERMS", help="With visits, the model for staying.")
@options.follow_up
@_of_one_outcome
def mean(**flags: Any) -> None:
    """Estimate the mean of a partly missing outcome in FILE.

    A categorical outcome, or C(COLUMN), gives each level's share.
    """
    _estimate(bd.mean, **flags)


@click.command(cls=options.ListCommand)
@_of_one_outcome
def total(**flags: Any) -> None:
    """Estimate the population's sum of an outcome in FILE."""
    _estimate(bd.total, **flags)


@click.command(cls=options.ListCommand)
@options.quantiles
@_of_one_outcome
def quantile(**flags: Any) -> None:
    """Estimate the median or other quantiles in FILE."""
    _estimate(bd.quantile, **flags)


@click.command(cls=options.ListCommand)
@options.formulas
@options.follow_up
@options.arms(required=True)
@options.selection
@options.quantiles
@method_option
@options.estimand(EFFECT_ESTIMANDS)
@options.analysis
@options.draws
@_save
@_imputations
@options.as_json
def effect(**flags: Any) -> None:
    """Estimate a treatment effect from FILE."""
    _estimate(bd.effect, **flags)


@click.command(cls=options.ListCommand)
@options.formulas
@_methods
@options.follow_up
@options.arms(required=False)
@options.selection
@options.quantiles
@options.total
@options.estimand(MEAN_ESTIMANDS + EFFECT_ESTIMANDS)
@options.analysis
@options.draws
@click.option("--out", type=options.File(dir_okay=False), help="Write the table to this CSV file.")
@options.as_json
def compare(out: str | None, as_json: bool, **flags: Any) -> None:
    """Put several methods side by side on FILE."""
    from bayes_dr.output import write_csv
    from bayes_dr.results.comparison import all_warnings, answers

    options.check_files([out] if out else [], (".csv",))
    table = bd.compare(**arguments_of(flags, out))
    if (table["error"] != "").all():
        raise InputError(" ".join(dict.fromkeys(table["error"])))
    doubts, counts = all_warnings(table), {k: table.attrs[k] for k in ("n", "n_observed")}
    if as_json:
        rows = [
            row | counts | {"warnings": row["warnings"].splitlines(), "error": row["error"] or None}
            for row in _with_intervals(table)
        ]
        click.echo(json.dumps({"results": rows, **counts, "warnings": doubts}))
    else:
        shown = table.copy()
        shown["error"] = table["error"].map(with_flags)
        click.echo(answers(shown))
    warn(doubts)
    if out:
        write_csv(table.tidy(), out)


class _ReportCommand(options.ListCommand):
    """Takes ``--labels COLUMN=TEXT`` for ``--label``. By itself, ``--labels`` is a switch."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)
        for position, (flag, value) in enumerate(pairwise(args)):
            if flag == "--labels" and re.match("[^-].*=", value) and not Path(value).is_file():
                words[position] = "--label"
        return super().parse_args(ctx, words)


def _labels(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"Cannot read the label {pair!r}. Write it as 'wt=Weight gain'.")
    return dict(pair.split("=", 1) for pair in pairs)


@click.command(cls=_ReportCommand)
@options.formulas
@click.option("--out", required=True, type=options.File(dir_okay=False), help="The page to write.")
@method_option
@_methods
@click.option("--title", help="The page's heading.")
@click.option("--units", help="The outcome's units, such as kg.")
@click.option(
    "--label",
    multiple=True,
    callback=_labels,
    metavar="COLUMN=TEXT...",
    help="What to call a column; --labels COLUMN=TEXT does the same.",
)
@click.option(
    "--benchmark",
    multiple=True,
    metavar="COLUMN...",
    help="Covariates to measure unmeasured confounding against.",
)
@click.option("--rows", is_flag=True, help="Include tables of single rows.")
@options.follow_up
@options.arms(required=False)
@options.selection
@options.quantiles
@options.total
@options.estimand(MEAN_ESTIMANDS + EFFECT_ESTIMANDS)
@options.analysis
@options.draws
@_save
@options.as_json
def report(
    out: str, methods: tuple[str, ...], rows: bool, save: str | None, as_json: bool, **flags: Any
) -> None:
    """Write an HTML report on a mean or an effect from FILE."""
    options.check_files([out], (".html", ".htm"))
    others = as_methods(methods)
    page = {key: flags.pop(key) or None for key in ("title", "units", "benchmark")}
    page["labels"] = flags.pop("label")
    arguments = arguments_of(flags, out, save)
    fit = fitted(arguments)
    _show(fit, save, as_json)
    fit.report(out, methods=others or None, rows=rows, **page)
    click.echo(f"Wrote {out}", err=True)


def fitted(arguments: dict[str, Any]) -> "bd.Result":
    """Return the fit of whichever function the arguments call for."""
    if arguments.pop("total", False):
        return bd.total(**arguments)
    if "treatment" in arguments:
        return bd.effect(**arguments)
    return bd.quantile(**arguments) if "q" in arguments else bd.mean(**arguments)


def _estimate(
    function: Callable[..., "bd.Result"],
    save: str | None,
    imputations: str | None,
    m: int | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Fit, print, and write the files that were asked for."""
    departure = options.given({key: flags.pop(key) for key in ("shift", "tilt", "arms")})
    departure |= {k: v[0] for k, v in departure.items() if isinstance(v, list) and len(v) == 1}
    if departure and not imputations:
        raise InputError(
            f"--{next(iter(departure))} moves the tables of --imputations. For the estimate under "
            "it, use the command `bayes-dr sensitivity`."
        )
    imputes = flags["missing_covariates"] == "impute"
    if imputations:
        options.check_files([imputations], list(_LONG_FORMS))
        if not (imputes or METHODS[as_method(flags["method"]).name].bayesian):
            raise InputError(
                "--imputations needs a Bayesian --method, such as bayes-linear. If only covariates "
                "have gaps, --missing-covariates impute will do."
            )
    elif m is not None and not imputes:
        raise InputError("--m counts imputations. Name their file with --imputations.")
    flags |= {"m": m} if imputes else {}
    count = {} if m is None else {"m": at_least(1)("m", m)}
    fit = function(**arguments_of(flags, save, imputations))
    if not imputations:
        _show(fit, save, as_json)
        return
    long = _LONG_FORMS[Path(imputations).suffix.lower()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        tables = fit.imputations(**count, **departure, long=long)
        bd.write(cast("pd.DataFrame", tables), imputations)
    _show(fit, save, as_json)
    warn(str(each.message) for each in caught)
    click.echo(f"Wrote {imputations}", err=True)


def arguments_of(flags: dict[str, Any], *outputs: str | None) -> dict[str, Any]:
    """Return the flags as arguments of the Python call."""
    from bayes_dr.io.read.files import Source

    paths = [path for path in outputs if path]
    for position, path in enumerate(paths):
        options.check_files([path], (), flags["file"], *paths[:position])
    arguments = options.given(flags)
    reading = {key: arguments.pop(key) for key in options.READING if key in arguments}
    arguments["data"] = Source(arguments.pop("file"), reading)
    return arguments


def _show(fit: "bd.Result", save: str | None, as_json: bool) -> None:
    from bayes_dr.results.result import answers

    if as_json:
        rows = _with_intervals(fit.tidy())
        facts = ("n", "n_observed", "estimand", "level", "warnings", "notes")
        tables: dict[str, Any] = {"findings": finding_records(fit.findings), "tidy": rows}
        if (domains := fit._analysis.sample.domains) and domains.by:
            tables["groups"] = _with_intervals(_by_level(fit.groups()))
            tables["differences"] = _with_intervals(fit.differences().reset_index())
        click.echo(json.dumps(rows[0] | {key: getattr(fit, key) for key in facts} | tables))
    else:
        click.echo(answers(fit))
    warn(fit.warnings)
    if save:
        fit.save(save)


def _by_level(groups: "pd.DataFrame") -> "pd.DataFrame":
    """Return the subgroups' table with its index as one column."""
    return groups.assign(level=groups.index.to_flat_index())


def _with_intervals(tidy: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return rows for JSON, each with its interval as a pair."""
    rows = records(tidy)
    for row in rows:
        row["interval"] = [row.pop("low"), row.pop("high")]
    return rows
