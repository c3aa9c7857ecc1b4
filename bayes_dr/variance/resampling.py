"""The bootstrap, by reweighting: every model, quantile and class is fitted afresh."""

from collections.abc import Callable

import numpy as np

from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.progress import track


def resample_weights(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Return the case weights of one resample.

    Under a survey design, one unit fewer than it has is drawn from each stratum, and the weights
    are rescaled (Rao and Wu's method), which gives a total exactly its design variance.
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
    weights = survey.weights * factor[survey.unit]
    if not weights.any():
        raise InputError("Every unit that was drawn has weight zero.")
    return weights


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
