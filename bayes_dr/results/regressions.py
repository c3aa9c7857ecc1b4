"""The results of `propensity` and `coefficients`: tables with a row for each term."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_dr.core.design import Design
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks
from bayes_dr.fitting import Analysis
from bayes_dr.models.bayes.convergence import columns
from bayes_dr.options.arguments import at_least, check_seed
from bayes_dr.output import printable
from bayes_dr.results import text

if TYPE_CHECKING:
    from bayes_dr.models.bayes.propensity import StepDraws


class Propensity:
    """The posterior of a propensity model. Made by `propensity`.

    Attributes
    ----------
    warnings : list of str
        What to know before trusting the fit.
    """

    def __init__(self, sample: Sample, settings: Settings, fitted: "StepDraws") -> None:
        self._sample, self._settings, self._fitted = sample, settings, fitted
        self.warnings = [*sample.warnings, *fitted.warnings]
        own = self._probabilities[np.arange(sample.n), sample.group]
        certain, lopsided = (own > 0.99).mean(), np.bincount(sample.group).max() >= 0.9 * sample.n
        if certain > 0.5 and not lopsided:
            self.warnings.append(
                f"The groups hardly overlap: {certain:.0%} of the rows are in their own with a "
                "probability above 0.99. Under separation the prior sets the coefficients' size."
            )

    @cached_property
    def _probabilities(self) -> np.ndarray:
        assert self._sample.propensity
        x, every = self._sample.propensity, np.arange(len(self._fitted.coefficients))
        tiles = blocks(np.arange(self._sample.n), len(every))
        return np.hstack([self._fitted.probabilities(x, every, t).mean(axis=1) for t in tiles]).T

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each row's posterior mean probability of each level, indexed by position in the data."""
        sample = self._sample
        return pd.DataFrame(self._probabilities, sample.rows, list(sample.labels), copy=True)

    @cached_property
    def idata(self) -> Any:
        """The posterior as the installed ArviZ wants it, with the pointwise log-likelihood."""
        from bayes_dr.models.bayes.inference_data import propensity_inference_data

        return propensity_inference_data(self._sample, self._settings, self._fitted)

    @cached_property
    def models(self) -> dict[str, Any]:
        """The `pymc.Model`, under ``"propensity"``."""
        from bayes_dr.models.bayes.inference_data import step_models

        return step_models(self._sample, self._settings)

    def sample_prior(self, draws: int = 500, random_seed: Any = None) -> Any:
        """Add the group ``prior`` to `idata`, and return it, as `Result.sample_prior` does."""
        from bayes_dr.models.bayes.inference_data import add_prior

        seed = self._settings.seed if random_seed is None else check_seed(random_seed)
        rng, draws = replace(self._settings, seed=seed).rng("prior"), at_least(1)("draws", draws)
        stages = {"propensity": self._fitted.stage}
        return add_prior(self.idata, self.models, stages, None, draws, rng)

    def tidy(self) -> pd.DataFrame:
        """Return each parameter's posterior mean, SD and interval, in the data's units."""
        named = dict(columns(self._fitted.stage))
        draws = np.column_stack([*named.values()])
        rows = Estimates.of_draws(named, draws, self._settings.level).quantities()
        return text.frame(rows).assign(method=text.link_name(self._settings))

    def summary(self) -> str:
        """Return the coefficients and the warnings, as text."""
        sample, settings = self._sample, self._settings
        return printable(
            text.paragraphs(
                f"{text.link_name(settings)} model of {sample.treatment} being "
                f"{' or '.join(sample.labels[1:])} rather than {sample.labels[0]}; "
                f"{sample.n:,} rows",
                text.table(self.tidy(), ["quantity"], settings.level, "sd"),
                f"{self._fitted.stage.sampler}; {settings.chains} × {settings.draws} draws, "
                f"seed {settings.seed}",
                text.remarks("Notes", sample.notes),
                text.remarks("Warnings", self.warnings),
            )
        )

    def __repr__(self) -> str:
        return self.summary()


class Coefficients:
    """The coefficients of a population regression. Made by `coefficients`.

    Attributes
    ----------
    estimate, se : pandas.Series
        By term.
    interval : pandas.DataFrame
        By term, with the columns ``low`` and ``high``.
    warnings : list of str
        What to know before trusting the numbers.
    """

    def __init__(self, analysis: Analysis, target: Design) -> None:
        self._analysis = analysis
        sample, method, level = analysis.sample, analysis.method, analysis.settings.level
        by_term = self.tidy().set_index("quantity").rename_axis("term")
        self.estimate, self.se = by_term["estimate"], by_term["se"]
        self.interval = by_term[["low", "high"]]
        self.warnings = list(analysis.warnings)
        self._text = text.paragraphs(
            f"Population regression {sample.outcome_name} ~ {target.formula}, by {method.label}",
            text.table(self.tidy(), ["quantity"], level),
            f"{text.counts(sample)}; {self._table().how[0]}",
            text.remarks("Notes", analysis.notes),
            text.remarks("Warnings", self.warnings),
        )

    def tidy(self) -> pd.DataFrame:
        """Return one row per coefficient."""
        return text.frame(self._table().quantities()).assign(method=self._analysis.method.label)

    def _table(self) -> Estimates:
        return self._analysis.fit.estimates

    def summary(self) -> str:
        """Return the coefficients and the warnings, as text."""
        return printable(self._text)

    def __repr__(self) -> str:
        return self.summary()
