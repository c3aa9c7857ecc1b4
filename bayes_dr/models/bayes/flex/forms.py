"""The outcome model's three forms, which switch some scales off. The posterior averages them.

Shrinkage alone keeps a little of every term. That adds noise where the formula is right, and bias
where a straight line in a skewed covariate is wrong.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.flex.evidence import Places
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior

_BENDS = ("score_sd", "curve_sd", "step_sd", "amplitude", "relevance")
_PROBABILITY_OF_LINEAR = 0.3
_PROBABILITY_OF_FULL = 0.1  # if it is not linear


@dataclass(frozen=True, eq=False)
class Form:
    """One choice of the terms that are in the model."""

    name: str
    probability: float  # its prior probability
    places: Places

    @property
    def bends(self) -> bool:
        """Whether it has terms in the covariates beyond the formula's."""
        return bool(self.places.on[self.places.amplitude])


def make_forms(prior: Hyperprior, priors: Mapping[str, Prior], *, linear: bool) -> list[Form]:
    """Return the full form, then those of the others that differ and keep the user's priors.

    "scores" has no straight line in a covariate that has a score. "linear" has only the formula's
    terms and the inverse of π, and is offered only if `linear`.
    """
    forms, raw = [Form("full", 1.0, prior.places)], twins(prior)[0]
    if len(raw) and "linear_sd" not in priors:
        on = ~np.isin(np.arange(len(prior.start)), raw)
        forms = [
            Form("full", _PROBABILITY_OF_FULL, prior.places),
            Form("scores", 1 - _PROBABILITY_OF_FULL, replace(prior.places, on=on)),
        ]
    if linear and not priors.keys() & _BENDS:
        forms = [
            replace(form, probability=form.probability * (1 - _PROBABILITY_OF_LINEAR))
            for form in forms
        ]
        forms.append(
            Form("linear", _PROBABILITY_OF_LINEAR, replace(prior.places, on=~prior.marks(*_BENDS)))
        )
    return forms


def twins(prior: Hyperprior) -> np.ndarray:
    """Return where in θ each covariate's line is, as it stands and in its score, (2, lines)."""
    raw, scored = (
        dict(zip(scale.labels, scale.places, strict=True)) if scale else {}
        for scale in map(prior.scales.get, ("linear_sd", "score_sd"))
    )
    pairs = [(raw[name], scored[name]) for name in raw if name in scored]
    return np.array(pairs, int).reshape(-1, 2).T


def allot(probabilities: np.ndarray, sets: int) -> np.ndarray:
    """Return the form of each set of draws, in proportion to the forms' probabilities.

    >>> allot(np.array([0.02, 0.73, 0.25]), 4)
    array([1, 1, 1, 2])
    """
    return np.searchsorted(np.cumsum(probabilities), (np.arange(sets) + 0.5) / sets)
