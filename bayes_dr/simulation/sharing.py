"""One table under several pairs of models, with each formula's matrix built once."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.io.columns import natural
from bayes_dr.simulation.scenarios import Cell


class Samples:
    """Each cell's sample. A formula keeps one Design, by which a cache knows its fitted model."""

    def __init__(self, prepare: Callable[[Cell], Sample], cells: Sequence[Cell], shares: bool):
        self._prepare, self._shares = prepare, shares
        self._alike = [cell for cell in cells if cell.terms == cell.outcome_terms]
        self._samples: dict[Cell, Sample] = {}
        self._designs: dict[Hashable, Any] = {}

    def __getitem__(self, cell: Cell) -> Sample:
        if cell not in self._samples:
            shared = self._shares and (self._crossed(cell) or self._interned(cell))
            self._samples[cell] = shared or self._prepare(cell)
        return self._samples[cell]

    def _interned(self, cell: Cell) -> Sample:
        sample = self._prepare(cell)
        if (
            sample.groupings
        ):  # which the same text gives a propensity model only if it is written for one
            return sample
        return sample.with_designs(
            outcome=self._designs.setdefault(("y", cell.outcome), sample.outcome),
            propensity=self._designs.setdefault(("π", cell.terms), sample.propensity),
        )

    def _crossed(self, cell: Cell) -> Sample | None:
        """Take the two models from two cells that each use one formula for both."""
        for_y = [other for other in self._alike if other.outcome == cell.outcome]
        for_pi = [other for other in self._alike if other.terms == cell.terms]
        if cell in self._alike or not (for_y and for_pi):
            return None
        try:
            y, pi = self[for_y[0]], self[for_pi[0]]
        except InputError:  # which may be about a model that this cell does not have
            return None
        if y.groupings or pi.groupings:
            return None
        covariates = [*y.covariates, *(replace(each, in_outcome=False) for each in pi.covariates)]
        apart = len({each.name for each in covariates}) == len(covariates)
        if not apart or y.warnings or pi.warnings or y.response or y.notes != pi.notes:
            return None
        covariates.sort(key=lambda each: natural(each.name))
        return replace(y.with_designs(propensity=pi.propensity), covariates=tuple(covariates))
