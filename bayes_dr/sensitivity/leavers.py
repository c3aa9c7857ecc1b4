"""Each estimand when those who left follow-up differ from those like them who stayed.

After dropout, a shift is added to each missing outcome. After censoring, it is added to the log of
the hazard of the event (Jackson and others 2014).
"""

from bayes_dr.core.domains import domain_rows
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.follow_up import Durations
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.estimators.follow_up import arm_weights
from bayes_dr.estimators.formulas import OF_FOLLOW_UP
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from bayes_dr.sensitivity.departures import Curve, Members

WIDEST_LOG_HAZARD_RATIO = 2.0  # of the default grid


def shifts_hazard(sample: Sample) -> bool:
    """Return whether a shift is a log hazard ratio."""
    return isinstance(sample.follow_up, Durations)


def check_departure(sample: Sample, form: str, on: str) -> None:
    """Refuse a departure that has no meaning for an outcome over time."""
    if sample.follow_up and (form == "tilt" or on != "missing"):
        raise InputError(
            "Over follow-up, the departure is a `shift` in those who were censored or dropped out. "
            "It needs some who did, and takes neither `tilt` nor on='counterfactual'."
        )


class Leavers(Members):
    """An estimand's members, as the weighted rows of its arm. Those who left are `affected`."""

    def __init__(self, context: Context, estimand: Estimand, on: str) -> None:
        follow_up = context.sample.follow_up
        assert follow_up
        self.target = TargetRows(
            context, Estimand(estimand.arm, estimand.over, 0, estimand.functional)
        )
        self.weights = arm_weights(self.target) * domain_rows(context.sample, estimand.domain)
        self.affected = self.weights * follow_up.lost(estimand.functional.at)
        self._completed = OF_FOLLOW_UP[follow_up.kind].completed

    def curve(self) -> Curve:
        """Return the weighted mean of the completed outcomes, by shift."""

        def mean(shift: float) -> Node:
            completed = self._completed(self.target, shift)
            return (self.weights * completed).sum() / self.weights.sum()

        return Curve(mean)
