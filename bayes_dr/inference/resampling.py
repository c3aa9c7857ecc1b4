"""The bootstrap, and a survey's replicates: every model, quantile and class is fitted afresh."""

from collections.abc import Callable

import numpy as np

from bayes_dr.core.calibration import CALIBRATIONS
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.survey import Survey
from bayes_dr.errors import InputError
from bayes_dr.inference.design import between_replicates, inflation, lone_terms, replicate_changes
from bayes_dr.progress import track


def resample_weights(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Return the case weights of one resample.

    Under a survey design, one unit fewer than it has is drawn from each stratum, and the weights
    are rescaled (Rao and Wu's method), which gives a total exactly its design variance. They
    are then calibrated as the sample's were.
    """
    survey = sample.survey
    if survey is None:
        return np.bincount(rng.integers(sample.n, size=sample.n), minlength=sample.n) * 1.0
    units = np.bincount(survey.stratum)
    stratum = np.repeat(np.arange(len(units)), units - 1)
    drawn = (np.cumsum(units) - units)[stratum] + rng.integers(units[stratum])
    scale = units / np.maximum(units - 1, 1)
    counts = np.bincount(drawn, minlength=units.sum()) * scale[survey.stratum]
    factor = 1 + np.sqrt(1 - survey.fraction)[survey.stratum] * (counts - 1)
    factor[survey.alone[survey.stratum]] = 1  # see `with_lone_strata`
    weights = (survey.weights if survey.start is None else survey.start) * factor[survey.unit]
    if not weights.any():
        raise InputError("Every unit that was drawn has weight zero.")
    if (x := survey.margins) is None:
        return weights
    calibrated = CALIBRATIONS[survey.calibration](weights, x, survey.weights @ x)
    if calibrated is None:
        raise InputError("The rows that were drawn cannot be calibrated to the totals.")
    if calibrated.min() < 0:
        raise InputError("Linear calibration gave negative weights, as raking would not.")
    return calibrated


def bootstrap(
    compute: Callable[[np.ndarray], np.ndarray], sample: Sample, settings: Settings
) -> tuple[np.ndarray, list[str]]:
    """Return the estimates, (resamples, k), that `compute` gives, and a warning of any failures."""
    rng, total = settings.rng("bootstrap"), settings.resamples
    draws, failures = [], []
    for _ in track(range(total), "Resampling", settings.progressbar):
        try:
            draws.append(compute(resample_weights(sample, rng)))
        except InputError as error:
            failures.append(str(error))
            if len(failures) > total / 2:
                raise InputError(
                    f"More than half of the {total} bootstrap resamples failed. Use se='sandwich', "
                    f"or a simpler model. In the first: {failures[0]}"
                ) from None
    if not failures:
        return np.array(draws), []
    return np.array(draws), [
        f"{len(failures)} of {total} bootstrap resamples failed and were left out, so the interval "
        f"may be too narrow. In the first: {failures[0]}"
    ]


def with_lone_strata(
    draws: np.ndarray,
    influence: np.ndarray | None,
    survey: Survey,
    reached: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give resamples, (resamples, k), the variance that `lonely` allots to strata of one unit."""
    if survey.lonely != "adjust":
        return draws + (draws - draws.mean(axis=0)) * (inflation(survey, reached) ** 0.5 - 1)
    if influence is None:
        raise InputError(
            "lonely='adjust' needs each row's influence, and the information matrix of a fitted "
            "model is singular. Use lonely='average', or fewer terms."
        )
    terms = lone_terms(influence, survey, reached)
    return draws + rng.choice([-1, 1], (len(draws), len(terms))) @ terms


def replicate(
    compute: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    influence: np.ndarray,
    sample: Sample,
    settings: Settings,
) -> tuple[np.ndarray, str, list[str]]:
    """Return the covariance of `values` between a survey's replicates, how, and any warning.

    No replicate can be left out of that sum. One that has negative weights, or in which `compute`
    fails, moves the values as their `influence` says.
    """
    survey = sample.survey
    assert survey
    assert survey.replicates is not None
    changes, failures = replicate_changes(influence, survey), {}
    usable = np.flatnonzero(survey.replicates.min(axis=1) >= 0)
    for r in track(usable, "Replicating", settings.progressbar):
        try:
            changes[r] = compute(survey.replicates[r]) - values
        except InputError as error:
            failures[r + 1] = str(error)
    how = f"{len(changes)} replicates, each refitted"
    if linearised := len(changes) - len(usable) + len(failures):
        how = f"{len(changes)} replicates, {linearised} of them linearised and not refitted"
    warnings = [
        f"The fit failed in {len(failures)} of {len(changes)} replicates, which were linearised "
        f"instead, so the interval may be too narrow. In replicate {r}: {error}"
        for r, error in list(failures.items())[:1]
    ]
    return between_replicates(changes, survey), how, warnings
