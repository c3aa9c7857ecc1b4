"""The estimand as a function of a method's means: its value, its slope and its draws."""

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_dr.core.estimands import estimands_of
from bayes_dr.diagnostics.models import Models

_SCALES = {"ratio": np.log, "odds-ratio": logit}


def contrasts(models: Models) -> dict[str, np.ndarray]:
    """Return each estimand's name, and the multiples of the means, (k,), that add up to it."""
    sample, name = models.sample, models.settings.estimand
    wanted = estimands_of(sample, models.settings)
    unit = np.eye(len(wanted))
    if sample.treatment is None:
        return {name: unit[[target.over for target in wanted].index(models.target)]}
    first, *others = sample.labels
    names = [f"{name}[{label} vs {first}]" for label in others] if others[1:] else [name]
    return dict(zip(names, unit[1:] - unit[0], strict=True))


def value(models: Models, contrast: np.ndarray, means: np.ndarray) -> float:
    """Return an estimand at these means, on the scale that was asked for."""
    transform = _SCALES.get(models.settings.scale)
    return float(np.exp(transform(means) @ contrast) if transform else means @ contrast)


def gradients(models: Models) -> dict[str, np.ndarray]:
    """Return each estimand's derivative in the means, on the scale that was asked for."""
    scale, means = models.settings.scale, models.estimate.means
    if scale == "difference":
        return contrasts(models)
    slope = 1 / means + (0 if scale == "ratio" else 1 / (1 - means))
    return {name: value(models, c, means) * c * slope for name, c in contrasts(models).items()}


def missing_information(models: Models) -> pd.DataFrame:
    """Return the share of each estimand's posterior variance that is due to missing outcomes."""
    estimate, rows = models.estimate, []
    for name, gradient in gradients(models).items() if estimate.posterior else ():
        total = gradient @ estimate.covariance @ gradient
        missing = gradient @ estimate.sampled.missing_share @ gradient
        # Both are Monte Carlo estimates, so their ratio can stray above 1.
        rows.append((name, min(missing / total, 1.0) if total > 0 else 0.0))
    return pd.DataFrame(rows, columns=["quantity", "share_of_variance"])


def draws(models: Models) -> dict[str, np.ndarray]:
    """Return the draws of each estimand; for a ratio, those of the difference that underlies it."""
    assert models.estimate.draws is not None
    suffix = "" if models.settings.scale == "difference" else ", as a difference"
    return {name + suffix: models.estimate.draws @ c for name, c in contrasts(models).items()}
