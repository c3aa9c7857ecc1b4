"""What imputed covariates add to the uncertainty, and whether there are enough tables and draws."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Findings, texts
from bayes_dr.core.fit import Fit
from bayes_dr.core.posterior import within_sets
from bayes_dr.core.quantities import reported
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.diagnostics.frames import frame
from bayes_dr.diagnostics.models import Models
from bayes_dr.inference.rubin import of_estimand, places
from bayes_dr.models.bayes import convergence

_LARGEST_ERROR = 0.15  # from having few tables, in standard errors
_FEWEST_TABLES = 5


def findings(sample: Sample, settings: Settings, each: Sequence[Fit]) -> Findings:
    """Return a note of the variance that is due to the imputations, and any warnings."""
    m, share = len(each), _share(sample, settings, each)
    remarks = Findings()
    if not math.isnan(share):
        error = math.sqrt(share / (m + 1))
        remarks.note(
            "imputation-variance",
            f"The imputed covariates make {share:.0%} of the variance, and other imputations would "
            f"move the estimate by about {error:.2f} standard errors.",
        )
        if error > _LARGEST_ERROR or m < _FEWEST_TABLES:
            remarks.warn(
                "few-imputations",
                f"The {m} imputed tables are too few to settle the estimate and its interval, with "
                f"about {share:.0%} of the variance between them. Give "
                f"m={max(10 * math.ceil(10 * share), 20)} or more.",
            )
    if each[0].posterior:
        named = _within_tables(sample, settings, each)
        remarks += convergence.check_draws(named, settings.chains, "the imputed tables")
    return remarks


def variance_table(models: Models) -> pd.DataFrame:
    """Return each estimand's share of variance between the tables, and its Monte Carlo error.

    For a posterior, R̂ and the effective draws are those of the mixture about each table's own mean.
    """
    sample, settings, each = models.sample, models.settings, models.fit.each
    rows = [
        (name, len(each), x.share, x.se * np.sqrt(x.share / (len(each) + 1)))
        for name, x in (of_estimand(sample, settings, each) if each else {}).items()
    ]
    table = frame(rows, "quantity tables share_of_variance mcse")
    if each and each[0].posterior:
        draws = np.column_stack([*_within_tables(sample, settings, each).values()])
        table["r_hat"] = convergence.statistic("r_hat", draws, settings.chains).max()
        table["ess_bulk"] = convergence.statistic("ess_bulk", draws, settings.chains).min()
    return table


def verdicts(models: Models) -> Iterator[tuple[str, str, str]]:
    """Yield a verdict on the imputations, if there are any. Their warnings have another topic."""
    if each := models.fit.each:
        remarks = findings(models.sample, models.settings, each)
        said = f"The other checks and tables describe the first of the {len(each)} imputed tables."
        yield (
            "imputation",
            "note" if texts(remarks) else "ok",
            " ".join([*texts(remarks, "note"), said]),
        )


def _share(sample: Sample, settings: Settings, each: Sequence[Fit]) -> float:
    """Return the largest over the estimands; NaN without standard errors."""
    pooled = of_estimand(sample, settings, each).values()
    return float(np.fmax.reduce([x.share + 0 * x.se for x in pooled]))


def _within_tables(
    sample: Sample, settings: Settings, each: Sequence[Fit]
) -> dict[str, np.ndarray]:
    """Return the mixture's draws of the estimand, each less the mean of its table or its set."""
    total = settings.chains * settings.draws
    mixture: dict[str, np.ndarray] = {}
    for table, one in enumerate(each):
        assert one.draws is not None
        mine, theirs = places(table, len(each), settings.chains, total, len(one.draws))
        for name, draws in reported(sample, settings, one.draws).items():
            centred = within_sets(draws, one.sampled.stages["outcome"].sets)
            mixture.setdefault(name, np.empty(total))[mine] = centred[theirs]
    return mixture
