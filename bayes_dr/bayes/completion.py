"""Step 3: impute the missing outcomes and average them under the Bayesian bootstrap.

All arms share each draw's bootstrap weights, so a contrast between them has the right variance.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dr.bayes.convergence import check_draws, check_stage
from bayes_dr.bayes.linearisation import Fitted, keep_in_range, linearise, match_design
from bayes_dr.bayes.selection import Selection
from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import FAMILIES, family_of
from bayes_dr.core.posterior import STAGES, Posterior, Stage, Surface
from bayes_dr.core.quantities import reported
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks, tile_width
from bayes_dr.data.support import unsupported
from bayes_dr.errors import InputError
from bayes_dr.progress import track
from bayes_dr.variance.design import design_covariance
from bayes_dr.variance.dirichlet import bootstrap_weights

_DRAWS_FOR_FITTED_PROPENSITY = 200


@dataclass
class _Sums:
    """Running sums over rows, each (draws, targets).

    The first three are under the bootstrap's weights, the next three under the sample's own.
    """

    completed: np.ndarray  # of the completed outcomes
    size: np.ndarray  # of the target population
    missing: np.ndarray  # of its rows that lack the outcome
    own_completed: np.ndarray
    own_size: np.ndarray
    own_noise: np.ndarray  # of the imputations' departures from their means
    residual: np.ndarray  # of the residuals, weighted to stand for the missing rows
    residual_weight: np.ndarray


def complete(
    sample: Sample,
    settings: Settings,
    surface: Surface,
    selection: Selection | None,
    stage: Stage,
    *,
    correction: bool = False,
) -> Estimate:
    """Return the posterior of every target.

    With `correction`, each draw adds the respondents' mean residual, weighted by that draw of π
    to resemble the rows that lack the outcome. `selection` is needed for that, and for the ATO.
    """
    wanted, rng = estimands_of(sample, settings), settings.rng("completion")
    sums, prediction = _accumulate(sample, settings, surface, selection, correction, rng)
    fitted = Fitted(prediction, *_fitted_selection(sample, settings, selection))

    with np.errstate(invalid="ignore", divide="ignore"):
        shift = np.where(sums.residual_weight > 0, sums.residual / sums.residual_weight, 0)
        shift *= sums.missing / sums.size
        expected = sums.own_completed / sums.own_size + shift
        in_sample = expected + sums.own_noise / sums.own_size
        draws = in_sample if settings.finite_sample else sums.completed / sums.size + shift
    if not np.isfinite(draws).all():
        raise InputError(
            f"The imputations of {sample.outcome_name!r} are not finite: the model extrapolates "
            "far beyond the observed rows. Transform or remove the covariates with extreme values."
        )

    noisy = np.array([_adds_noise(target, settings, correction) for target in wanted])
    between = np.atleast_2d(np.cov(np.where(noisy, in_sample, expected).T))
    how = (
        "posterior, for this sample" if settings.finite_sample else "posterior, Bayesian bootstrap"
    )
    influence = None
    if correction or sample.survey:
        influence = linearise(sample, settings, surface, selection, fitted, expected, correction)
    if sample.survey and influence is not None:
        stretched = match_design(draws, design_covariance(influence, sample.survey))
        draws = keep_in_range(stretched, draws, FAMILIES[settings.family])
        how += ", stretched to the design's variance"

    models = selection.fitted if selection else {}
    stages = {"outcome": stage} | {role: model.stage for role, model in models.items()}
    found = [
        *_support_warnings(sample, wanted),
        *_clip_warnings(settings, fitted.propensity),
        *check_draws(reported(sample, settings, draws), settings.chains, "the estimand"),
        *check_stage(stage, settings.chains, STAGES["outcome"]),
        *(warning for model in models.values() for warning in model.warnings),
    ]
    return Estimate(
        means=draws.mean(axis=0),
        covariance=np.atleast_2d(np.cov(draws.T)),
        how=how,
        draws=draws,
        influence=influence,
        propensity=fitted.propensity,
        response=fitted.response,
        prediction=fitted.prediction,
        posterior=Posterior(surface, selection, stages, between),
        warnings=tuple(found),
        estimands=wanted,
    )


def _adds_noise(target: Estimand, settings: Settings, correction: bool) -> bool:
    """Return whether to impute predictive draws, or else their means.

    Predictive noise belongs where observed and imputed outcomes are averaged together. For a
    population that shows none of the arm's outcomes, or once the residuals are bootstrapped by the
    correction, it would count the residual variance twice.
    """
    mixed = target.includes_seen
    return settings.finite_sample or (mixed and not correction)


def _accumulate(
    sample: Sample,
    settings: Settings,
    surface: Surface,
    selection: Selection | None,
    correction: bool,
    rng: np.random.Generator,
) -> tuple[_Sums, np.ndarray]:
    wanted, family = estimands_of(sample, settings), family_of(settings.family, sample)
    every = np.arange(settings.chains * settings.draws)
    sums = _Sums(*np.zeros((8, len(every), len(wanted))))
    prediction = np.empty((sample.n, len(sample.arms)))
    tiles = bootstrap_weights(sample.n, sample.survey, len(every), rng)
    count = -(-sample.n // tile_width(len(every)))

    for rows, weight in track(tiles, "Imputing", settings.progressbar, count):
        own, cases = sample.weights[rows][None], weight
        if selection and wanted[0].over == "overlap":
            tilt = wanted[0].tilted(1.0, selection.clipped(selection.groups(sample, every, rows)))
            weight, own = weight * tilt, own * tilt
        for column, arm in enumerate(sample.arms):
            mine = [j for j, target in enumerate(wanted) if target.arm == arm]
            inside = np.column_stack([wanted[j].inside(sample.group[rows]) for j in mine]) * 1.0
            seen = sample.observed[rows] & (sample.group[rows] == arm)
            gaps = inside * ~seen[:, None]
            known = inside * np.where(seen, sample.y[rows], 0)[:, None]

            predictor = surface.predictor(sample, arm, every, rows)
            mean = family.mean(predictor)
            prediction[rows, column] = mean.mean(axis=0)
            sums.completed[:, mine] += weight @ known + (weight * mean) @ gaps
            sums.size[:, mine] += weight @ inside
            sums.own_completed[:, mine] += own @ known + (own * mean) @ gaps
            sums.own_size[:, mine] += own @ inside

            noisy = np.array([_adds_noise(wanted[j], settings, correction) for j in mine])
            if (lacking := np.flatnonzero(gaps @ noisy)).size:
                noise = surface.noise(sample, arm, every, rows[lacking])
                error = family.draw(predictor[:, lacking], noise, rng) - mean[:, lacking]
                sums.completed[:, mine] += (weight[:, lacking] * error) @ (gaps[lacking] * noisy)
                sums.own_noise[:, mine] += (own[:, lacking] * error) @ (gaps[lacking] * noisy)

            if correction and selection:
                sums.missing[:, mine] += weight @ gaps
                groups = selection.clipped(selection.groups(sample, every, rows[seen]))
                responds = selection.responds(sample, arm, every, rows[seen])
                residual, base = sample.y[rows[seen]] - mean[:, seen], cases[:, seen]
                for j in mine:
                    standing = base * wanted[j].odds(np.maximum(groups, 1e-100), responds)
                    sums.residual[:, j] += np.einsum("dr,dr->d", standing, residual)
                    sums.residual_weight[:, j] += standing.sum(axis=1)
    return sums, prediction


def _fitted_selection(
    sample: Sample, settings: Settings, selection: Selection | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    if selection is None:
        return None, None
    total = settings.chains * settings.draws
    some = np.arange(0, total, max(total // _DRAWS_FOR_FITTED_PROPENSITY, 1))
    propensity, response = np.ones((2, sample.n, len(sample.labels)))
    for rows in blocks(np.arange(sample.n), len(some)):
        propensity[rows] = selection.groups(sample, some, rows).mean(axis=1).T
        for arm in selection.gaps if selection.response else ():
            response[rows, arm] = selection.responds(sample, arm, some, rows).mean(axis=0)
    return propensity, response if selection.response else None


def _support_warnings(sample: Sample, wanted: tuple[Estimand, ...]) -> list[str]:
    found = []
    for target in wanted[: len(sample.arms)]:
        needed = target.inside(sample.group)
        design, rows = sample.outcome, sample.seen(target.arm)
        who = (
            "respondents"
            if sample.treatment is None
            else f"rows with {sample.treatment} = {sample.labels[target.arm]}"
        )
        if sample.pooled:
            rows, who = sample.observed, "rows with an outcome"
        if gap := unsupported(sample, design, rows, needed, who):
            found.append(f"{gap} The prior decides the imputations there.")
    return list(dict.fromkeys(found))


def _clip_warnings(settings: Settings, propensity: np.ndarray | None) -> list[str]:
    if settings.clip is None or propensity is None:
        return []
    low, high = settings.clip
    bounded = propensity[:, 1:] if propensity.shape[1] == 2 else propensity
    moved = int(((bounded < low) | (bounded > high)).any(axis=1).sum())
    return [
        f"Each draw of π was clipped to [{low:g}, {high:g}], as asked. "
        f"The posterior mean of π lies outside these bounds in {moved} rows."
    ]
