"""The flags that the commands share. Their names are those of the Python arguments."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

import bayes_dr as bd
from bayes_dr.cli.help import Documented
from bayes_dr.core.design_options import CALIBRATION_METHODS, LONELY, REPLICATE_CENTERS
from bayes_dr.core.follow_up import DROPOUT, MEASURES
from bayes_dr.core.priors import Prior
from bayes_dr.errors import InputError
from bayes_dr.options import arguments
from bayes_dr.options.methods import parse_call
from bayes_dr.output import as_path, writable

Decorator = Callable[[Any], Any]

PICTURES = (".png", ".pdf", ".svg")
_DESIGN = ("weights", "cluster", "strata", "fpc")


class File(click.Path):
    """A path in which ``~`` is the home folder, also where no shell expands it."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(str(as_path(value)) if str(value)[:1] == "~" else value, param, ctx)


class ListCommand(Documented):
    """A command whose repeatable flags also take several values at once: ``--n 200 1000``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat a flag before each further value, up to the next flag or an existing file."""
        repeatable = {name for param in self.params if param.multiple for name in param.opts}
        spread: list[str] = []
        flag = None
        for word in args:
            if word.startswith("--") or word == "-h":
                flag = word if word in repeatable else None
            elif flag and spread[-1] != flag:
                if "." in word and as_path(word).is_file():
                    flag = None
                else:
                    spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def _prior(text: str) -> Prior:
    if unnamed := re.fullmatch(r"\s*(\w+)\s*\(([^=]*\d[^=]*)\)\s*", text):
        return Prior(unnamed[1], *(word.strip() for word in unnamed[2].split(",")))
    name, parameters = parse_call(text)
    return Prior(name, **parameters)


def _nu(ctx: click.Context, param: click.Parameter, text: str | None) -> float | Prior | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        if "(" not in str(text):
            raise InputError(
                f"Cannot read --nu {text!r}. Give a number, or 'Gamma(alpha=2, beta=0.1)'."
            ) from None
        return _prior(str(text))


def _priors(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict | None:
    priors = {}
    for pair in pairs:
        key, equals, prior = pair.partition("]=" if "]=" in pair else "=")
        if not equals or not prior.rstrip().endswith(")"):
            raise InputError(f"Cannot read --priors {pair!r}. Write 'sigma=HalfNormal(sigma=10)'.")
        priors[key.strip() + equals[:-1]] = _prior(prior)
    return priors or None


def _draws(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> Any:
    if len(words) == 1 and ("=" not in words[0] or as_path(words[0]).exists()):
        return words[0]
    files = dict(word.partition("=")[::2] for word in words)
    if not all(files.values()) or len(files) < len(words):
        raise InputError(f"Give {param.opts[0]} one file, or LEVEL=FILE once for each arm.")
    return files or None


def departures(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> Any:
    if len(words) == 1 and "(" in words[0]:
        return _prior(words[0])
    try:
        return [float(word) for word in words] or None
    except ValueError:
        raise InputError(
            f"Cannot read {param.opts[0]} {' '.join(words)}. Give numbers, or one prior such as "
            "'Normal(mu=0, sigma=2)'."
        ) from None


def multipliers(ctx: click.Context, param: click.Parameter, words: tuple[str, ...]) -> dict | None:
    arms = {}
    for word in words:
        level, equals, multiplier = word.rpartition("=")
        try:
            arms[level if equals else word] = float(multiplier) if equals else 1.0
        except ValueError:  # the sign belongs to the level's name
            arms[word] = 1.0
    return arms or None


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(flag: str, values: tuple[str, ...], help: str) -> Decorator:
    return click.option(flag, type=click.Choice(values, case_sensitive=False), help=help)


def _column(flag: str, help: str) -> Decorator:
    return click.option(flag, metavar="COLUMN", help=help)


seed = click.option("--seed", "random_seed", type=int, help="Makes the run repeatable.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
progress = click.option(
    "--progressbar/--no-progressbar", default=True, help="Show progress on long work."
)

formulas = together(
    click.argument("file", type=File()),
    click.option(
        "--outcome", required=True, metavar="FORMULA", help="The outcome model: 'y ~ x1 + x2'."
    ),
    click.option(
        "--propensity", metavar="TERMS", help="The propensity model. [default: the same terms]"
    ),
)


def arms(required: bool) -> Decorator:
    """Return the flags of an effect."""
    return together(
        click.option(
            "--treatment",
            required=required,
            metavar="COLUMN",
            help="The column that holds the arms.",
        ),
        click.option(
            "--treated", metavar="LEVEL", help="The treated level. [default: 1, yes or true]"
        ),
        click.option("--reference", metavar="LEVEL", help="The level to compare with."),
        click.option("--response", metavar="TERMS", help="The model for being observed."),
        choice(
            "--missing-treatment",
            ("error", "drop"),
            "Rows that lack the treatment. [default: error]",
        ),
        choice("--scale", arguments.SCALES, "The measure of the effect. [default: difference]"),
    )


def estimand(values: tuple[str, ...]) -> Decorator:
    """Return the flag that chooses among these estimands."""
    return choice("--estimand", values, "Whose mean or effect. [default: everyone's]")


fitting = together(
    choice("--link", arguments.LINKS, "The propensity model's link. [default: logit]"),
    click.option(
        "--nu",
        callback=_nu,
        help="Robit's degrees of freedom, or 'Gamma(alpha=2, beta=0.1)'. [default: 4]",
    ),
    choice(
        "--family",
        arguments.FAMILIES,
        "The outcome's distribution. [default: gaussian; bayes-flex chooses]",
    ),
    click.option(
        "--clip", type=float, nargs=2, metavar="LOW HIGH", help="Bounds on the propensities."
    ),
    click.option("--level", type=float, help="The interval's probability. [default: 0.95]"),
    choice("--outcome-link", arguments.OUTCOME_LINKS, "The outcome model's link."),
    choice("--weighting", tuple(arguments.WEIGHTINGS), "Use balancing weights."),
    choice("--sparse", arguments.SPARSE, "Levels too rare to estimate. [default: error]"),
    choice("--se", arguments.STANDARD_ERRORS, "The standard error. [default: sandwich]"),
    click.option("--resamples", type=int, help="Bootstrap resamples. [default: 1000]"),
    choice("--sampler", arguments.SAMPLERS, "How to sample the posterior. [default: auto]"),
    click.option("--draws", type=int, help="Draws kept in each chain. [default: 1000]"),
    click.option("--chains", type=int, help="Number of chains. [default: 4]"),
    click.option("--tune", type=int, help="NUTS: warm-up draws. [default: 500]"),
    click.option("--target-accept", type=float, help="NUTS: acceptance rate. [default: 0.95]"),
    click.option("--cores", type=int, help="Threads, or NUTS chains at once. [default: all]"),
    click.option(
        "--priors",
        multiple=True,
        callback=_priors,
        help="Priors by name, such as 'sigma=HalfNormal(sigma=10)'.",
    ),
)

columns = together(
    click.option(
        "--finite-sample", is_flag=True, default=None, help="Bayesian: answer for these rows alone."
    ),
    _column("--weights", "Survey weights."),
    _column("--cluster", "Primary sampling units."),
    _column("--strata", "Sampling strata."),
    _column("--fpc", "Population size or sampling fraction."),
    choice("--lonely", tuple(LONELY), "The variance of a stratum with one unit."),
    click.option("--calibrate", type=File(), help="Known totals: variable, level, total."),
    choice("--calibration", CALIBRATION_METHODS, "How to match those totals. [default: raking]"),
    click.option(
        "--population", type=File(), help="Answer for this table's rows, or for these totals."
    ),
    *(_column(f"--population-{role}", f"The population's {role}.") for role in _DESIGN),
    click.option(
        "--population-census",
        is_flag=True,
        default=None,
        help="The population's file is not a sample.",
    ),
    click.option("--by", multiple=True, metavar="COLUMN...", help="Also answer for subgroups."),
    click.option("--subset", metavar="CONDITION", help="Answer for these rows: 'age >= 65'."),
    _column("--known-propensity", "Propensities to use as they are."),
    _column("--variance", "Relative residual variances."),
    choice(
        "--missing-covariates",
        ("error", "indicator", "drop", "impute"),
        "Gaps in covariates. [default: error]",
    ),
    click.option("--m", type=int, help="How many imputed tables. [default: 20]"),
)

follow_up = together(
    click.option(
        "--horizon", multiple=True, type=float, metavar="TIME...", help="For 'Surv(time, status)'."
    ),
    choice("--measure", tuple(MEASURES), "What to estimate by then. [default: risk]"),
    click.option("--cause", type=int, help="The status of interest, if causes compete."),
    click.option("--censoring", metavar="TERMS", help="The model for censoring."),
    _column("--subject", "Who each row of a long table is about."),
    _column("--visit", "When it was measured."),
    _column("--baseline", "The outcome before the first visit."),
    choice("--dropout", DROPOUT, "The outcomes after a subject leaves. [default: mar]"),
    click.option("--auxiliary", metavar="COLUMNS", help="Measured after treatment: 'a + b'."),
)
replicates = together(
    click.option("--replicates", metavar="COLUMNS", help="Replicate weights, such as jk1..jk15."),
    click.option(
        "--replicate-scale",
        multiple=True,
        type=float,
        help="The variance's multiplier: one, or one for each.",
    ),
    choice(
        "--replicate-center", REPLICATE_CENTERS, "What their spread is about. [default: estimate]"
    ),
)
selection = click.option("--selection", metavar="TERMS", help="The model for being in the sample.")
quantiles = together(
    click.option("--q", multiple=True, type=float, metavar="Q...", help="Quantiles, such as 0.5."),
    click.option(
        "--interpolate", is_flag=True, default=None, help="Interpolate quantiles between outcomes."
    ),
)
total = click.option("--total", is_flag=True, default=None, help="The sum instead of the mean.")

draws = together(
    *(
        click.option(
            f"--{role}-draws",
            multiple=True,
            callback=_draws,
            metavar="[LEVEL=]FILE...",
            help=f"Your own draws of {what}: .npy or NetCDF, (chain, draw, row).",
        )
        for role, what in {"outcome": "the mean", "propensity": "the propensity"}.items()
    )
)

READING = ("na_values", "sheet", "encoding", "delimiter", "decimal", "header", "labels", "catalog")
reading = together(
    click.option(
        "--na-values",
        multiple=True,
        metavar="[COLUMN=]CODE...",
        help="Codes for missing, in one column or in all.",
    ),
    click.option("--sheet", help="A workbook's sheet."),
    click.option("--encoding", help="A text file's encoding, if it is not detected."),
    click.option("--delimiter", help="A text file's delimiter, if it is not detected."),
    click.option("--decimal", help="The decimal mark, if it is ambiguous."),
    click.option("--header", type=int, help="The line of column names, if it is not detected."),
    click.option("--labels/--no-labels", default=None, help="Use value labels. [default: yes]"),
    click.option("--catalog", type=File(), help="The catalog of a SAS file's value labels."),
)

study = together(fitting, columns, follow_up, reading, seed, progress)
analysis = together(fitting, columns, replicates, reading, seed, progress)


def check_files(paths: Sequence[str], suffixes: Sequence[str], *taken: str) -> None:
    """Refuse before the work, rather than after it, a file that could not be written."""
    for path in map(Path, paths):
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"Cannot tell how to write {path}. End it in {' or '.join(suffixes)}.")
        writable(path)
        if any(path.resolve() == Path(other).resolve() for other in taken):
            raise InputError(f"This command already uses {path}. Choose another name.")


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave, as arguments of the Python call."""
    typed = {key: value for key, value in flags.items() if value is not None and value != ()}
    if len(typed.get("replicate_scale", ())) == 1:
        (typed["replicate_scale"],) = typed["replicate_scale"]
    keys = [key for key in typed if key.startswith("population_")]
    design = {key.removeprefix("population_"): typed.pop(key) for key in keys}
    if design and "population" not in typed:
        raise InputError(f"--population-{next(iter(design))} describes a file. Give --population.")
    if "population" in typed:
        typed["population"] = _population(typed["population"], design, typed.get("na_values", ()))
    if "calibrate" in typed:
        typed["calibrate"] = bd.Population(totals=typed["calibrate"])
    return typed


def _population(path: str, design: dict[str, Any], na_values: Sequence[str]) -> "bd.Population":
    """Return a file of totals, or one of rows, with the missing codes that concern its columns."""
    from bayes_dr.data.population import totals_columns

    table = bd.read(path)
    if totals_columns(table):
        return bd.Population(totals=table, **design)
    if codes := [x for x in na_values if "=" not in x or x.partition("=")[0] in table]:
        table = bd.read(path, na_values=codes)
    return bd.Population(table, **design)
