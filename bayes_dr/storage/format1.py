"""Format 1, frozen: its records as they were written, and how they become those of format 2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dr.core.estimands import POPULATIONS
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.models.bayes.flex.link import bent
from bayes_dr.models.bayes.flex.surface import FlexSurface

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class CorrectedSurface:
    """A surface of bayes-flex in format 1, where rows without the outcome had two things more."""

    flex: FlexSurface
    correction: tuple[np.ndarray, ...]  # a further surface for each form
    ceiling: float  # the knee of the log link

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows)."""
        flex, plain = self.flex, self.flex.predictor(sample, arm, draws, rows)
        features, inputs = flex.terms.central(sample, arm, rows)
        added = [
            features @ coefficients + flex.process(inputs, heights, relevance)
            for coefficients, heights, relevance in zip(*self.correction, strict=True)
        ]
        imputed = plain + flex.base.unit * np.array(added)[flex.form[flex.member[draws]]]
        seen = sample.observed[rows] & (sample.group[rows] == arm)
        return np.where(seen, plain, bent(imputed, self.ceiling))

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters."""
        return self.flex.noise(sample, arm, draws, rows)

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the PyMC model."""
        return self.flex.model(sample, settings)

    def other_variables(
        self, sample: Sample, settings: Settings, stage: Stage
    ) -> dict[str, Variable]:
        """Return the rest of the model's free variables."""
        return self.flex.other_variables(sample, settings, stage)


def upgrade(records: list[Record], array: Callable[[str], np.ndarray]) -> list[Record]:
    """Return the JSON records of format 2 that say the same.

    Records refer to each other by position, so new ones go at the end, before the fit itself.
    """
    *parts, fit = records

    def fields(reference: Record) -> Record:
        return parts[reference["record"]]["fields"]

    def added(kind: str, **values: Any) -> Record:
        parts.append({"type": kind, "fields": values})
        return {"record": len(parts) - 1}

    method, sample, settings, estimate = (
        fields(fit["fields"][key]) for key in ("method", "sample", "settings", "estimate")
    )
    complete = not np.isnan(array(sample["y"]["array"])).any()
    pairs: list[tuple] = [(1, "all"), (1, 1)] if complete else [(1, "all"), (1, 0), (1, 1)]
    if sample["treatment"] is not None:
        arms = range(len(sample["labels"]["tuple"]))
        pairs = [(arm, POPULATIONS[settings["estimand"]]) for arm in arms]
    estimate["estimands"] = {"tuple": [added("estimand", arm=a, over=over) for a, over in pairs]}

    if estimate["posterior"] is not None:
        posterior = fields(estimate["posterior"])
        del posterior["family"]
        corrected = method["name"] == "bayes-dr" and posterior["selection"] is not None
        flexible = parts[posterior["surface"]["record"]]["type"] == "flex-surface"
        posterior["correction"] = "odds" if corrected else ""
        posterior["widened"] = flexible or sample["survey"] is not None
        if flexible:
            flex = fields(posterior["surface"])
            member = array(flex["member"]["array"])
            for pair in flex["parameters"]["dict"]:  # the noise was given by set
                pair[1] = array(pair[1]["array"])[member]
            flex["trend"] = array(flex["trend"]["array"])[member]
            stage = fields(dict(posterior["stages"]["dict"])["outcome"])
            stage["sets"] = flex["member"] if flex["carried"] else None
            moved = {key: flex.pop(key) for key in ("correction", "ceiling")}
            posterior["surface"] = added("format-1-surface", flex=posterior["surface"], **moved)
    return [*parts, fit]
