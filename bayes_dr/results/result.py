"""The result of `mean` and `effect`, whatever the method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_dr.core.estimates import Estimates
from bayes_dr.core.families import family_of
from bayes_dr.core.findings import Finding
from bayes_dr.core.priors import Prior
from bayes_dr.core.quantities import main_layout, quantities, subgroup_layout, tabulated
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.options.arguments import at_least, check_seed
from bayes_dr.options.combinations import check_not_categorical
from bayes_dr.options.methods import Method
from bayes_dr.output import printable
from bayes_dr.results import text
from bayes_dr.results.groups import Groups
from bayes_dr.results.hypothesis import hypothesis
from bayes_dr.results.posterior_names import estimand_stage
from bayes_dr.results.summary import summarise

if TYPE_CHECKING:
    from bayes_dr.diagnostics.tables import Diagnostics
    from bayes_dr.results.confounding import Confounding
    from bayes_dr.results.sensitivity import Sensitivity
    from bayes_dr.sensitivity.confounding import Numbers
    from bayes_dr.sensitivity.sweep import Departures


class Result:
    """An estimate with its uncertainty. Made by `mean`, `effect`, `total`, `quantile` and `load`.

    With more than two arms, several quantiles, or the levels of a categorical outcome, `estimate`,
    `se` and `interval` are those of the first, and `tidy()` has them all. With `by` they are those
    of the whole.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._quantities = quantities(analysis.sample, analysis.settings, analysis.fit)

    @property
    def estimate(self) -> float:
        """The estimate; for a posterior, its mean."""
        return self._quantities[0].estimate

    @property
    def se(self) -> float:
        """The standard error; for a posterior, its SD."""
        return self._quantities[0].se

    @property
    def interval(self) -> tuple[float, float]:
        """The equal-tailed interval at `level`."""
        return self._quantities[0].low, self._quantities[0].high

    @property
    def level(self) -> float:
        """The probability of the interval."""
        return self._analysis.settings.level

    @property
    def estimand(self) -> str:
        """What was estimated, such as ``"population"`` or ``"att"``."""
        return self._analysis.settings.estimand

    @property
    def method(self) -> str:
        """The method's name, with any options."""
        return self._analysis.method.label

    @property
    def n(self) -> int:
        """The number of rows."""
        return int(self._analysis.sample.in_sample.sum())

    @property
    def n_observed(self) -> int:
        """The number of rows that have the outcome."""
        return int(self._analysis.sample.observed.sum())

    @property
    def findings(self) -> list[Finding]:
        """The warnings and the notes, as records with a `code`, a `severity` and a `text`."""
        return list(self._analysis.findings)

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the number."""
        return list(self._analysis.warnings)

    @property
    def notes(self) -> list[str]:
        """Facts about the input and the fit that cast no doubt on the number."""
        return list(self._analysis.notes)

    @cached_property
    def idata(self) -> Any:
        """The posterior as the installed ArviZ wants it; None for a frequentist method.

        ``posterior["mu"]`` or ``posterior["effect"]`` is the estimand. The pointwise groups are
        those of the outcome model.
        """
        analysis = self._analysis
        if analysis.fit.posterior is None:
            return None
        from bayes_dr.results.across_tables import inference_data

        return inference_data(analysis, estimand_stage(analysis))

    @cached_property
    def models(self) -> dict[str, Any]:
        """The `pymc.Model` of each stage that was sampled; empty for a frequentist method.

        If covariates were imputed, these are the models of the first table.
        """
        sample, settings = self._analysis.sample, self._analysis.settings
        if (posterior := self._analysis.fit.posterior) is None:
            return {}
        from bayes_dr.models.bayes.inference_data import pymc_models

        return pymc_models(sample, settings, posterior)

    def sample_prior(self, draws: int = 500, random_seed: Any = None) -> Any:
        """Add the groups ``prior`` and ``prior_predictive`` to `idata`, and return it.

        Parameters
        ----------
        draws
            How many, in one chain.
        random_seed
            By default, the fit's own.
        """
        sample, settings = self._analysis.sample, self._analysis.settings
        if (posterior := self._analysis.fit.posterior) is None:
            raise InputError(
                f"{self.method!r} is a frequentist method, so it has no prior. "
                "Fit a Bayesian one, such as 'bayes-flex'."
            )
        from bayes_dr.models.bayes.inference_data import add_prior

        if random_seed is not None:
            settings = replace(settings, seed=check_seed(random_seed))
        family, draws = family_of(settings.family, sample), at_least(1)("draws", draws)
        rng = settings.rng("prior")
        outcomes = None if sample.follow_up else family  # over time, only the parameters are drawn
        return add_prior(self.idata, self.models, posterior.stages, outcomes, draws, rng)

    def tidy(self) -> pd.DataFrame:
        """Return one row per quantity: the estimand first, and any subgroups last."""
        return text.frame(self._table().quantities()).assign(method=self.method)

    def groups(self) -> pd.DataFrame:
        """Return each subgroup's `estimate`, `se`, `low`, `high`, `n` and `n_observed`.

        The index holds the levels of `by`, and with several quantiles or contrasts the quantity.
        """
        return Groups(self._analysis).table()

    def differences(self, reference: Any = None) -> pd.DataFrame:
        """Return each subgroup's estimate less each later one's, with their covariance allowed for.

        The index names the `level`, and the one that it is `versus`: always `reference`, if that is
        given. Ratios are divided instead.
        """
        return Groups(self._analysis).differences(reference)

    def group_covariance(self) -> pd.DataFrame:
        """Return the covariance of the estimates in `groups()`, for any other contrast of them."""
        return Groups(self._analysis).covariance()

    def hypothesis(self, function: Callable[[Mapping[str, float]], Any]) -> pd.DataFrame:
        """Return any smooth function of the quantities in `tidy()`, as rows like theirs.

        A posterior or a bootstrap applies it to each draw. Otherwise the standard error is the
        delta method's, with the quantities' covariance.

        Parameters
        ----------
        function
            It takes the quantities by name, as in ``lambda q: 1 / q["ate"]``, and returns a number,
            or a dict of numbers by name.
        """
        return text.frame(hypothesis(self._table(), function).quantities()).assign(
            method=self.method
        )

    def _table(self) -> Estimates:
        """Return the rows of `tidy()`, with their joint uncertainty."""
        sample, settings = self._analysis.sample, self._analysis.settings
        rows = main_layout(sample, settings) + subgroup_layout(sample, settings)
        return tabulated(sample, settings.scale, self._analysis.fit.estimates, rows)

    def summary(self) -> str:
        """Return the answer, the models and the warnings, as text."""
        return printable(summarise(self._analysis))

    def rows(self) -> pd.DataFrame:
        """Return each row's `propensity`, `weight`, `prediction` and `influence`, on its index.

        An effect adds ``prediction[arm]``, and several arms ``propensity[arm]`` and an influence on
        each contrast. Rows that were left out, and models that the method lacks, are NaN.
        """
        from bayes_dr.results.across_tables import rows

        check_not_categorical(self._analysis.sample, "rows()")
        return rows(self._analysis)

    def predict(self, new: pd.DataFrame | str | PathLike[str]) -> pd.DataFrame:
        """Return `prediction`, `se`, `low`, `high` and `propensity` for a table of covariates.

        The interval is for the mean outcome of such rows. An effect has ``prediction[arm]``,
        ``se[arm]`` and so on for each arm, and with several arms ``propensity[arm]``.
        """
        from bayes_dr.results.across_tables import predict

        check_not_categorical(self._analysis.sample, "predict()")
        return predict(self._analysis, new)

    def diagnostics(self) -> "Diagnostics":
        """Return tables on overlap, balance, the models' fit and the sampling, with verdicts."""
        from bayes_dr.diagnostics.tables import Diagnostics

        return Diagnostics(self._analysis.models(), self._analysis.findings)

    def plot(self, kind: str, ax: Any = None, **options: Any) -> Any:
        """Draw one kind of plot, on `ax` if it is given, and return its matplotlib axes."""
        from bayes_dr.results.plots.kinds import plot

        return plot(self._analysis, kind, ax, **options)

    def report(
        self,
        path: str | PathLike[str],
        *,
        methods: Sequence[str | Method] | None = None,
        rows: bool = False,
        title: str | None = None,
        units: str | None = None,
        benchmark: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Path:
        """Write one self-contained HTML page.

        Parameters
        ----------
        methods
            Those to compare the fit with.
        rows
            Whether to add tables of single rows.
        title, units
            The page's heading, and the outcome's units, such as ``"kg"``.
        benchmark
            A covariate to measure hidden confounding against, as in `confounding`.
        labels
            What to call columns, as in ``{"wt82_71": "Weight gain"}``. A Stata, SPSS or SAS file's
            own variable labels serve for the rest.
        """
        from bayes_dr.results.report import write_report

        return write_report(
            self._analysis,
            path,
            methods=methods,
            rows=rows,
            title=title,
            units=units,
            benchmark=benchmark,
            labels=labels,
        )

    def imputations(
        self,
        m: int | None = None,
        *,
        long: bool | str = False,
        shift: float | Prior | None = None,
        tilt: float | Prior | None = None,
        arms: Any = None,
        random_seed: Any = None,
    ) -> list[pd.DataFrame] | pd.DataFrame:
        """Return `m` copies of the table, each with its missing outcomes from one posterior draw.

        Parameters
        ----------
        m
            How many: by default 20, whose draws are spread evenly over the chains. If covariates
            were imputed, the tables are the fit's own, and by default all of them.
        long
            ``"mice"`` (or True) or ``"stata"`` stacks them in one table, under the incomplete data
            as imputation 0.
        shift, tilt, arms
            Draw the outcomes under one departure from missing at random, as in `sensitivity`. A
            Prior gives each table its own.
        random_seed
            By default, the fit's own.
        """
        from bayes_dr.imputation.tables import imputations
        from bayes_dr.sensitivity.imputations import completer

        check_not_categorical(self._analysis.sample, "imputations()")
        complete = completer(self._analysis, shift, tilt, arms)
        return imputations(self._analysis, m, long=long, random_seed=random_seed, complete=complete)

    def sensitivity(
        self,
        shift: "Departures | None" = None,
        *,
        tilt: "Departures | None" = None,
        on: str | None = None,
        arms: Any = None,
        threshold: float | None = None,
    ) -> "Sensitivity":
        """Return the estimate under outcomes that are missing not at random, without refitting.

        Parameters
        ----------
        shift : number, list of numbers or Prior
            How far the unseen outcomes' mean lies above its prediction: in the outcome's units, or
            in log odds for a binary family and in logs for a count. By default, a grid of ±2 SDs or
            ±3. With visits it applies after dropout. For a censored time it is the log hazard ratio
            after censoring, by default from -2 to 2.
        tilt : number, list of numbers or Prior
            Instead of `shift`: how much a unit of the outcome adds to the log odds of being seen.
        on : {"missing", "counterfactual"}
            For an effect: the outcomes that were not recorded (the default, if there are any), or
            those that rows would have had in another arm, which is unmeasured confounding.
        arms : label, or dict from labels to multipliers
            For an effect: where the departure applies. By default, in each arm but the reference,
            or in the reference if only it has such outcomes.
        threshold : number
            The value that a conclusion turns on. For an effect it is by default no effect.
        """
        from bayes_dr.results.sensitivity import Sensitivity

        return Sensitivity(self._analysis, shift, tilt, on, arms, threshold)

    def confounding(
        self,
        benchmark: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
        *,
        times: "Numbers | None" = None,
        cf_y: "Numbers | None" = None,
        cf_d: "Numbers | None" = None,
        rho: float = 1.0,
        threshold: float | None = None,
    ) -> "Confounding":
        """Return how strong an unmeasured confounder must be to change a doubly robust answer.

        Parameters
        ----------
        benchmark : covariate, list of covariates, or dict from labels to either
            Bound the answer under a confounder as strong as this covariate, or as all of a list
            together. Each benchmark costs one more fit.
        times : number or list of numbers
            Multiples of the benchmark's strength. By default 1, 2 and 3.
        cf_y, cf_d : number or list of numbers
            Strengths given directly: the confounder's share of the outcome's residual variance,
            and of the squared weights. Without a benchmark, both are by default 0.01, 0.03 and 0.1.
        rho : number
            How closely its two effects line up. 1 is the worst case.
        threshold : number
            The value that a conclusion turns on. For an effect it is by default no effect.
        """
        from bayes_dr.results.confounding import Confounding

        check_not_categorical(self._analysis.sample, "confounding()")
        return Confounding(self._analysis, benchmark, times, cf_y, cf_d, rho, threshold)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with the whole table behind it, to a NetCDF file that `load` opens."""
        from bayes_dr.storage.netcdf import save

        save(self._analysis, path)

    def __repr__(self) -> str:
        return self.summary()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("idata", "models")}

    def _repr_html_(self) -> str:
        from bayes_dr.results.report import html_summary

        return html_summary(self._analysis)


def answers(fit: Result) -> str:
    """Return a fit as text, without its warnings."""
    return summarise(fit._analysis, warnings=False)
