"""The formulas and the columns that made a sample from its table, as the user gave them."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Specification:
    """Enough to read the table again, and so to encode new rows as its own were."""

    outcome: str
    propensity: str | None = None
    response: str | None = None
    selection: str | None = None
    treatment: str | None = None
    known_propensity: str | None = None
    variance: str | None = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    fpc: str | None = None
    replicates: Any = None
    missing_covariates: str = "error"
    missing_treatment: str = "error"
    na_values: Any = None
    transported: bool = False  # whether the answer is for another population
    horizon: Any = None
    measure: str | None = None
    cause: Any = None
    censoring: str | None = None
    subject: str | None = None
    visit: str | None = None
    baseline: str | None = None
    auxiliary: Any = None
    dropout: str | None = None

    @property
    def has_visits(self) -> bool:
        """Whether more than the outcome itself was measured after treatment."""
        return self.subject is not None or self.auxiliary is not None


CENSORED_ARGUMENTS = ("horizon", "measure", "cause", "censoring")
VISIT_ARGUMENTS = ("subject", "visit", "baseline", "dropout")
FOLLOW_UP_ARGUMENTS = (*CENSORED_ARGUMENTS, *VISIT_ARGUMENTS, "auxiliary")
