"""The observation process: the ordered steps that a unit must pass for its outcome to be seen.

A row's probability of showing an arm's outcome is the product of its probabilities of passing each
step in that arm. Every step has a regression of who passed on the covariates, among those at risk.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_dr.core.design import Design


class Rows(Protocol):
    """What the steps need to know of a sample's n rows."""

    @property
    def group(self) -> np.ndarray: ...
    @property
    def observed(self) -> np.ndarray: ...
    @property
    def in_sample(self) -> np.ndarray: ...
    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def arms(self) -> tuple[int, ...]: ...


@dataclass(frozen=True, eq=False)
class Step:
    """Falling into one of the groups: an arm, or for a mean the respondents.

    `role` is the argument that gives the step's formula. The step whose role is "propensity"
    decides the group, and every other one is passed or failed.
    """

    role: str
    design: Design | None  # None if the probabilities are known

    def at_risk(self, rows: Rows) -> np.ndarray:
        """Return which rows the step's regression is fitted to, (n,) bool."""
        return rows.in_sample

    def passed(self, rows: Rows) -> np.ndarray:
        """Return each row's category, (n,) integers, as positions in `labels`."""
        return rows.group

    def labels(self, rows: Rows) -> tuple[str, ...]:
        """Return the names of the categories."""
        return rows.labels

    def arms(self, rows: Rows) -> tuple[int, ...]:
        """Return the arms in which a row can fail the step."""
        return rows.arms


class Response(Step):
    """Having the outcome recorded, once in an arm. An arm without gaps always passes."""

    def at_risk(self, rows: Rows) -> np.ndarray:
        return np.isin(rows.group, self.arms(rows))

    def passed(self, rows: Rows) -> np.ndarray:
        return rows.observed.astype(int)

    def labels(self, rows: Rows) -> tuple[str, ...]:
        return "missing", "observed"

    def arms(self, rows: Rows) -> tuple[int, ...]:
        return tuple(np.unique(rows.group[rows.in_sample & ~rows.observed]).tolist())


class Participation(Step):
    """Being in the sample, out of a target population that reference rows describe.

    For a mean it is the only step, and so includes responding.
    """

    def at_risk(self, rows: Rows) -> np.ndarray:
        return (self.passed(rows) == 1) | ~rows.in_sample

    def passed(self, rows: Rows) -> np.ndarray:
        return (rows.group == 1 if self.role == "propensity" else rows.in_sample).astype(int)

    def labels(self, rows: Rows) -> tuple[str, ...]:
        return "outside", "inside"


def observation_process(
    designs: dict[str, Design], *, effect: bool, transported: bool
) -> tuple[Step, ...]:
    """Return the steps in the order in which a unit meets them, given the designs by role."""
    if transported and not effect:
        return (Participation("propensity", designs["propensity"]),)
    steps = [Step("propensity", designs.get("propensity"))]
    if transported:
        steps.insert(0, Participation("selection", designs["selection"]))
    if "response" in designs:
        steps.append(Response("response", designs["response"]))
    return tuple(steps)
