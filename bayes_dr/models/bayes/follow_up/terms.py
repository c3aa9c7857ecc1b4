"""The terms that a model of follow-up has in the covariates at baseline, and its fitted form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from bayes_dr.core import priors as stated_priors
from bayes_dr.core.design import Design
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.flex.scores import Scores, score
from bayes_dr.models.bayes.flex.terms import curve
from bayes_dr.models.bayes.follow_up.shrinkage import Block, Learnt

WEAK = 2.5  # the prior SD of a slope, per SD or per jump, in logs, log odds or the outcome's SDs
SLOPE, CURVE, PRODUCT = 9.0, 1.0, 0.3  # the `size` of each kind of block
LEADING = 5  # covariates that interact with each other, and with time
_MOST_CURVES = 20
_WAVES = 7


@dataclass(frozen=True, eq=False)
class Terms:
    """How to turn rows into blocks of columns."""

    design: Design
    arms: tuple[int, ...]  # those that share the model
    flexible: bool = False  # whether the slopes are shrunk, and each arm may depart from them
    scorers: dict[int, Scores] = field(default_factory=dict)  # by covariate, the chief first
    propensity: np.ndarray | None = None  # (n, groups) the normal scores of its log odds
    stated: dict[int, tuple[float, float]] = field(default_factory=dict)  # priors, by column

    def contrasts(self, arm: int) -> np.ndarray:
        """Return an arm's centred indicators, if the arms may depart from each other."""
        if not self.flexible:
            return np.empty(0)
        return np.equal(self.arms[1:], arm) - 1 / len(self.arms)

    def scores(self, sample: Sample, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the covariates' normal scores, by name."""
        covariates = {sample.covariates[j]: scorer for j, scorer in self.scorers.items()}
        return {each.name: scorer(each.values[rows]) for each, scorer in covariates.items()}

    def blocks(self, sample: Sample, arm: int, rows: np.ndarray, unit: float = 1.0) -> list[Block]:
        """Return these rows' columns in an arm. The design's come first, in an outcome's `unit`."""
        x, contrasts = self.design.at(arm)[rows], self.contrasts(arm)
        sds = WEAK / _jumps(self.design)
        blocks = []
        for j, name in enumerate(self.design.names):
            center, sd = np.divide(self.stated[j], unit) if j in self.stated else (0.0, sds[j])
            of_arm = sample.treatment in self.design.factors(name)
            shrunk = self.flexible and j and j not in self.stated and not of_arm
            blocks.append(Block([name], x[:, [j]], sd, SLOPE if shrunk else 0, center))
        for other, contrast in zip(self.arms[1:], contrasts, strict=False):
            labels = [f"{sample.labels[other]} × {name}" for name in self.design.names]
            blocks.append(Block(labels[:1], contrast * x[:, :1], 2 * WEAK))
            blocks.append(Block(labels[1:], contrast * x[:, 1:], sds[1:], PRODUCT))
        for own in self.arms if self.propensity is not None else ():
            assert self.propensity is not None
            waves = curve(self.propensity[rows, own], _WAVES).T * (own == arm)
            blocks.append(_numbered(f"propensity of {sample.labels[own]}", waves, CURVE))
        return [block for block in blocks + self._curves(sample, rows) if block.labels]

    def _curves(self, sample: Sample, rows: np.ndarray) -> list[Block]:
        """Return a curve in each covariate's score, and a surface in each pair of the chief."""
        blocks, bases = [], {}
        pairs = zip(self.scores(sample, rows).items(), self.scorers.values(), strict=True)
        for (name, scores), scorer in pairs:
            waves = curve(scores, min(max(scorer.waves, 1), _WAVES)).T
            bases[name] = np.delete(waves[:, :5], 1, axis=1) if scorer.waves else waves
            if scorer.waves:
                blocks.append(Block([f"score({name})"], waves[:, :1], WEAK, SLOPE))
                blocks.append(_numbered(f"curve({name})", waves[:, 1:], CURVE))
        for first, second in combinations(list(bases)[:LEADING], 2):
            product = bases[first][:, :, None] * bases[second][:, None, :]
            columns = product.reshape(len(rows), product.shape[1] * product.shape[2])
            blocks.append(_numbered(f"{first} × {second}", columns, PRODUCT))
        return blocks

    def matrix(self, sample: Sample, arm: int, rows: np.ndarray) -> np.ndarray:
        """Return the columns of `blocks`, (rows, p)."""
        return np.hstack([block.columns for block in self.blocks(sample, arm, rows)])

    def own_matrix(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """Return `matrix` for rows that are each in their own arm."""
        parts = [self.matrix(sample, arm, rows[sample.group[rows] == arm]) for arm in self.arms]
        return np.vstack(parts)[np.argsort(np.argsort(sample.group[rows], kind="stable"))]


def _numbered(name: str, columns: np.ndarray, size: float) -> Block:
    return Block([f"{name} {j + 1}" for j in range(columns.shape[1])], columns, WEAK, size)


def _jumps(design: Design) -> np.ndarray:
    """Return the gap between the two values of each column that has only two, and else 1."""
    x = design.matrix
    low, high = x.min(axis=0), x.max(axis=0)
    return np.where(((x == low) | (x == high)).all(axis=0) & (high > low), high - low, 1)


def with_curves(terms: Terms, sample: Sample, signals: np.ndarray) -> Terms:
    """Return the terms with curves in the covariates that say most of the outcome or the arm.

    `signals`, (n, s), are rough stand-ins for the outcome, with 0 where they are unknown.
    """
    rows, ranked = sample.in_sample, []
    signals = signals[rows] - signals[rows].mean(axis=0)
    signals /= np.maximum(np.linalg.norm(signals, axis=0), 1e-300)
    for position, covariate in enumerate(sample.covariates):
        if covariate.in_outcome and len(covariate.levels) <= 2 and np.ptp(covariate.values[rows]):
            scorer = score(covariate.values.astype(float))
            waves = curve(scorer(covariate.values[rows]), 2 if scorer.waves else 1).T
            basis = np.linalg.qr(waves - waves.mean(axis=0))[0]
            ranked.append((-((basis.T @ signals) ** 2).sum(), position, scorer))
    ranked.sort(key=lambda each: each[:2])
    return replace(terms, scorers={j: scorer for _, j, scorer in ranked[:_MOST_CURVES]})


def stated_slopes(
    design: Design, priors: Mapping[str, stated_priors.Prior]
) -> dict[int, tuple[float, float]]:
    """Return the mean and SD of the user's prior on each standardised column that has one."""
    stated = {}
    for j, name in enumerate(design.names[1:], 1):
        key = f"beta[{name}]" if f"beta[{name}]" in priors else "beta"
        if (prior := priors.get(key)) is None:
            continue
        center, sd = prior.parameters.get("mu", 0.0), prior.parameters.get("sigma", 1.0)
        if prior.name != "Normal" or prior.parameters.keys() - {"mu", "sigma"} or not sd > 0:
            raise InputError(
                f"The prior for {key!r} is {prior!r}, and the models of follow-up take only "
                "Prior('Normal', mu=..., sigma=...) on their slopes."
            )
        per_unit = 1.0 if key == "beta" else float(design.scale[j])
        stated[j] = center * per_unit, sd * per_unit
    return stated


@dataclass(frozen=True, eq=False)
class Fitted:
    """The posterior of one regression, on standardised columns."""

    title: str  # which cause or visit, and which arm
    step: int  # the cause, or the column of the visits
    terms: Terms
    labels: tuple[str, ...]  # (p,)
    center: np.ndarray  # (p,) of the prior
    sd: np.ndarray  # (p,)
    theta: np.ndarray  # (draws, p)
    sigma: np.ndarray | None = None  # (draws,) for a linear regression
    guess: float = 1.0  # of sigma, on which its prior is centred


def fitted(
    title: str, step: int, terms: Terms, blocks: list[Block], learnt: Learnt, theta: np.ndarray
) -> Fitted:
    """Return the record of a regression, whose title says which arm it is of, if only one."""
    labels = tuple(label for block in blocks for label in block.labels)
    return Fitted(title, step, terms, labels, *learnt.prior, theta, guess=learnt.sigma)


def titled(sample: Sample, terms: Terms, *words: str) -> str:
    """Join some words, and the arm if the terms serve only one of several."""
    alone = len(terms.arms) < len(sample.arms)
    arm = f"{sample.treatment} = {sample.labels[terms.arms[0]]}" if alone else ""
    return ", ".join(filter(None, [*words, arm]))
