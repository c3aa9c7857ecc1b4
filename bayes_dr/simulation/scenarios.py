"""What a study samples from: a named population, a user's function, or a user's table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_dr.core.estimates import contrast
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io.table import Arrays
from bayes_dr.options.arguments import between, one_of
from bayes_dr.simulation import populations
from bayes_dr.simulation.deletion import resampler

Draw = Callable[[int, np.random.Generator], pd.DataFrame]
Drawn: TypeAlias = pd.DataFrame | Arrays  # the latter from a named scenario
Formulas = str | Mapping[str, str] | None

_KANG_SCHAFER = {"correct": "z1 + z2 + z3 + z4", "wrong": "x1 + x2 + x3 + x4"}
# The terms of each named scenario's outcome models and propensity models.
_TERMS = {
    "kang-schafer": (_KANG_SCHAFER, _KANG_SCHAFER),
    "kang-schafer-swapped": (_KANG_SCHAFER, _KANG_SCHAFER),
    "kang-schafer-effect": (_KANG_SCHAFER, _KANG_SCHAFER),
    "bang-robins": (
        {"correct": "z1 + z2 + z3", "wrong": "z4"},
        {"correct": "d1 + d2 + d3", "wrong": "d1 + d4"},
    ),
}
# The arguments that only one kind of scenario takes.
_OWN = {
    "a named scenario": ("noise", "selection"),
    "a function": ("truth", "treatment"),
    "a table": ("observe",),
}


@dataclass(frozen=True)
class Cell:
    """One pair of models, with the names that they go by in tables."""

    propensity_model: str
    outcome_model: str
    propensity: str | None  # None for the terms of `outcome`
    outcome: str

    @property
    def outcome_terms(self) -> str:
        """The outcome model's right-hand side."""
        return self.outcome.partition("~")[2].strip()

    @property
    def terms(self) -> str:
        """The propensity model's right-hand side."""
        return self.propensity or self.outcome_terms


@dataclass(frozen=True, eq=False)
class Scenario:
    """A population, the value to be estimated in it, and the models to be tried."""

    name: str
    draw: Callable[[int, np.random.Generator], Drawn]
    truth: float
    cells: tuple[Cell, ...]
    y: str
    treatment: str | None
    source: Any  # what tells this population from others, for a checkpoint
    sizes: tuple[int, ...] = (200, 1000)  # by default

    def sample(
        self, n: int, rng: np.random.Generator, settings: Settings, columns: Mapping[str, Any]
    ) -> tuple[Drawn, float]:
        """Return a table as an analyst would see it, and the estimate had nothing been hidden."""
        try:
            table = _in_pandas(self.draw(n, rng))
        except Exception as error:
            raise InputError(
                f"The scenario {self.name} raised {type(error).__name__}: {error}. It is called as "
                f"{self.name}(n, rng), and must return a DataFrame."
            ) from error
        if not isinstance(table, Drawn):
            raise InputError(
                f"The scenario {self.name} returned a {type(table).__name__}. Return a DataFrame."
            )
        complete = [f"{self.y}_0", f"{self.y}_1"] if self.treatment else [f"{self.y}_full"]
        probability = [f"{self.treatment}_propensity"] if self.treatment else []
        hidden = [name for name in complete + probability if name in table]
        known = set(complete) <= set(hidden) and self.y in table
        full = self._full_data(table, complete, settings, columns) if known else np.nan
        if isinstance(table, Arrays):
            return Arrays({name: table[name] for name in table if name not in hidden}), full
        return table.drop(columns=hidden), full

    def _full_data(
        self,
        table: Drawn,
        complete: list[str],
        settings: Settings,
        columns: Mapping[str, Any],
    ) -> float:
        probability: Any = np.full(table.shape[0], np.nan)
        if settings.estimand in ("respondents", "nonrespondents"):
            probability = pd.notna(table[self.y])
        elif settings.estimand == "ato":
            probability = table.get(f"{self.treatment}_propensity", probability)
        elif self.treatment in table and not columns.keys() & {"treated", "reference"}:
            assert self.treatment
            arm = pd.Series(table[self.treatment])
            probability = arm.where(arm.isin([0, 1]))
        counts = populations.share(settings.estimand, np.asarray(probability, dtype=float))
        if columns.get("weights") in table:
            counts = counts * np.asarray(table[columns["weights"]], dtype=float)
        if not counts.sum() > 0:
            return np.nan
        try:
            outcomes = [np.asarray(table[name], dtype=float) for name in complete]
        except (TypeError, ValueError) as error:
            raise InputError(f"The scenario's {complete} must hold numbers: {error}.") from error
        means = np.array([np.average(outcome, weights=counts) for outcome in outcomes])
        return float(contrast(means[1], means[0], settings.scale) if self.treatment else means[0])


def as_frame(table: Drawn) -> pd.DataFrame:
    """Return a sample as a user sees it."""
    return pd.DataFrame(table) if isinstance(table, Arrays) else table


def _in_pandas(value: Any) -> Any:
    """Return a table of Polars or Arrow, or a dict of columns, as a DataFrame."""
    if isinstance(value, Drawn):
        return value
    if isinstance(value, Mapping):
        try:
            return pd.DataFrame(value)
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def is_effect(scenario: Any, treatment: str | None) -> bool:
    """Return whether a study is of a treatment effect."""
    named = isinstance(scenario, str) and scenario.lower() == "kang-schafer-effect"
    return named or treatment is not None


def build(
    scenario: Any, given: Mapping[str, Any], settings: Settings, columns: Mapping[str, Any]
) -> Scenario:
    """Make a Scenario from the arguments of `simulate` that were given."""
    scenario = _in_pandas(scenario)
    if callable(scenario):
        kind = "a function"
    elif isinstance(scenario, str) and (scenario.lower() in _TERMS or not _like_a_file(scenario)):
        kind = "a named scenario"
    elif isinstance(scenario, pd.DataFrame | str | PathLike):
        kind = "a table"
    else:
        raise InputError(
            f"`scenario` is {scenario!r}. Give a name, a function of (n, rng), or a complete table."
        )
    for owner, names in _OWN.items():
        for name in set(names) & given.keys() if owner != kind else ():
            raise InputError(f"`{name}` applies only if the scenario is {owner}. Leave it out.")
    if kind == "a named scenario":
        for name in columns.keys() & {"weights", "treated", "reference"}:
            raise InputError(f"`{name}` would change a named scenario's truth. Leave it out.")
        return _named(one_of(*_TERMS)("scenario", scenario), given, settings)

    if "outcome" not in given:
        raise InputError(f"With {kind} as the scenario, give `outcome`, such as 'y ~ x1 + x2'.")
    cells = _cells(given)
    y = _outcome_column(cells)
    if kind == "a table":
        own = {k: v for k, v in columns.items() if k not in ("by", "subset", "m")}
        own |= (
            {"missing_covariates": "indicator"} if own.get("missing_covariates") == "impute" else {}
        )
        pool = resampler(scenario, y, cells[0].outcome, given.get("observe"), own)
        name = "a table" if isinstance(scenario, pd.DataFrame) else Path(scenario).name
        source = [pool.table, pool.probability]
        return Scenario(
            name, pool, pool.mean(settings.estimand), cells, y, None, source, pool.sizes
        )
    if "truth" not in given:
        raise InputError("With a function as the scenario, give `truth`: the estimand's value.")
    several = isinstance(given["truth"], Mapping)  # by quantity, of which the first leads
    truth = next(iter(given["truth"].values()), None) if several else given["truth"]
    truth = between(-np.inf, np.inf)("truth", truth)
    name = getattr(scenario, "__name__", type(scenario).__name__)
    return Scenario(name, scenario, truth, cells, y, given.get("treatment"), scenario)


def _like_a_file(text: str) -> bool:
    return bool(Path(text).suffix) and not text.endswith(")")


def _named(name: str, given: Mapping[str, Any], settings: Settings) -> Scenario:
    noise, selection = populations.check_knobs(given.get("noise", 1), given.get("selection", 1))
    knobs: dict[str, Any] = {"noise": noise, "selection": selection}
    outcomes, propensities = _TERMS[name]
    models = {"outcome": {k: f"y ~ {v}" for k, v in outcomes.items()}, "propensity": propensities}
    cells = _cells(models | dict(given))
    if _outcome_column(cells) != "y":
        raise InputError(f"The outcome of {name!r} is 'y'. Begin `outcome` with 'y ~'.")
    estimand, treatment = settings.estimand, None
    if name == "kang-schafer-effect":
        draw, treatment = partial(populations.kang_schafer_effect, **knobs), "t"
        control, treated = populations.kang_schafer_arms(estimand, selection)
        truth = float(contrast(treated, control, settings.scale))
    elif name == "bang-robins":
        draw = partial(populations.bang_robins, **knobs)
        truth = populations.bang_robins_mean(estimand, selection)
    else:
        swapped = name == "kang-schafer-swapped"
        draw = partial(populations.kang_schafer_arrays, **knobs, swapped=swapped)
        truth = populations.kang_schafer_mean(estimand, selection, swapped=swapped)
    turned = ", ".join(f"{key}={value:g}" for key, value in knobs.items() if value != 1)
    title = f"{name} ({turned})" if turned else name
    return Scenario(title, draw, float(truth), cells, "y", treatment, {"name": name, **knobs})


def _cells(given: Mapping[str, Any]) -> tuple[Cell, ...]:
    outcomes = _labelled("outcome", given)
    propensities = _labelled("propensity", given) if "propensity" in given else {"": None}
    if "propensity_model" in given and "propensity" not in given:
        raise InputError(
            "`propensity_model` chooses among the formulas of `propensity`. Give them."
        )
    return tuple(
        Cell(propensity_model, outcome_model, propensity, outcome)
        for propensity_model, propensity in propensities.items()
        for outcome_model, outcome in outcomes.items()
    )


def _labelled(role: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's formulas by name: all of them, or the one that was chosen."""
    formulas = {given[role]: given[role]} if isinstance(given[role], str) else given[role]
    if not (
        isinstance(formulas, Mapping)
        and formulas
        and all(isinstance(text, str) for pair in formulas.items() for text in pair)
    ):
        raise InputError(f"`{role}` is {formulas!r}. Give a formula, or a dict of them by name.")
    chosen = given.get(f"{role}_model")
    if chosen is None:
        return dict(formulas)
    if not isinstance(chosen, str) or chosen not in formulas:
        raise InputError(f"`{role}_model` cannot be {chosen!r}. {suggestion(chosen, formulas)}")
    return {chosen: formulas[chosen]}


def _outcome_column(cells: tuple[Cell, ...]) -> str:
    names = {cell.outcome.partition("~")[0].strip().strip("`") for cell in cells}
    if len(names) > 1 or any("~" not in cell.outcome for cell in cells):
        raise InputError("Every formula of `outcome` must begin with the same outcome and a '~'.")
    return names.pop()
