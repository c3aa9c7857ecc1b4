"""What the user is shown of the outcome model: its parameters, and what was approximated."""

from collections.abc import Mapping

import numpy as np

from bayes_dr.core.findings import Findings
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import count
from bayes_dr.models.bayes.convergence import LARGEST_ERROR
from bayes_dr.models.bayes.flex.evidence_rows import mostly_tied
from bayes_dr.models.bayes.flex.fitting import DRAWS_PER_SET, Draws
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.models.bayes.flex.plan import Plan
from bayes_dr.models.bayes.flex.shrinkage import shrinkage_notes
from bayes_dr.models.bayes.intercepts import shown as shown_intercepts


def make_stage(
    sample: Sample, prior: Hyperprior, drawn: Draws, priors: Mapping[str, Prior]
) -> Stage:
    """Return the linear part's coefficients and the hyperparameters, in the data's units."""
    surface, design = drawn.surface, sample.outcome
    standard = surface.coefficients[:, : len(design.names)] * surface.terms.linear
    beta = surface.base.unit * design.in_data_units(standard + surface.terms.shift)
    beta[:, 0] += surface.base.origin
    variables, coords = {"beta": Variable(beta, ("term",))}, {"term": design.names}
    words = {"beta": "Normal(0, linear_sd) on standardised columns"} if beta.shape[1] > 1 else {}
    words |= {key: repr(given) for key, given in priors.items() if key.split("[")[0] == "beta"}
    for name, scale in prior.scales.items():
        values = scale.values(drawn.theta)
        variables[name] = Variable(values, (scale.dim,)) if scale.dim else Variable(values[:, 0])
        coords |= {scale.dim: scale.labels} if scale.dim else {}
        rounded = {key: float(f"{value:.3g}") for key, value in scale.prior.parameters.items()}
        shown = scale.prior if scale.stated else Prior(scale.prior.name, **rounded)
        words[name] = f"{scale.least:g} + {shown!r}" if scale.least else repr(shown)
    varying, levels = shown_intercepts(surface.intercepts, design)
    return Stage(
        drawn.sampler,
        variables | varying,
        coords | levels,
        drawn.stats,
        words,
        None if surface.basis is None else surface.member,
        surface.base.weights,
    )


def notes(sample: Sample, plan: Plan, drawn: Draws, priors: Mapping[str, Prior]) -> Findings:
    """Return the facts of what was taken from the data and then held fixed."""
    findings = Findings()
    seen, steps = int(sample.observed.sum()), len(plan.terms.steps)
    how = {
        f"from one of each set of identical rows, leaving aside {plan.copies:,}": plan.copies,
        f"from {plan.rows:,} of the {seen:,} observed rows, drawn at random within arms and "
        "steps": plan.rows < seen - plan.copies,
        f"with {plan.outliers:,} of the outcomes pulled in as outliers": plan.outliers,
    }
    if drawn.surface.basis is not None and any(how.values()):
        findings.note(
            "smoothness-learnt-on-part",
            f"The outcome model's smoothness was learnt {', and '.join(filter(how.get, how))}. Its "
            "surface was fitted to all rows, as they are.",
        )
    if drawn.surface.trend.size and mostly_tied(sample):
        findings.note(
            "tied-outcomes",
            "Nearly all the outcomes are one value, so the default priors hold `noise_trend` and "
            "`amplitude` almost fixed. For a yes or no, an outcome of 0 and 1 with "
            "family='bernoulli' suits better.",
        )
    findings += shrinkage_notes(plan.terms.propensities)
    surface = drawn.surface
    if (sets := len(surface.form)) < len(surface.member) // DRAWS_PER_SET:
        columns = surface.coefficients.shape[1] + len(surface.points)
        findings.note(
            "few-sets",
            f"The outcome model has {columns:,} columns, so for speed its hyperparameters have "
            f"only {sets} independent draws. `relevance` and `amplitude` take no other values, and "
            "the other scales move only part of the way between them. Their R-hat may pass 1.05, "
            "as may the coefficients', though no chain is stuck. More `draws` give more.",
        )
    if np.isfinite(knee := drawn.surface.knee):
        findings.note(
            "bent-link",
            f"The outcome model's mean is exponential in its terms up to {np.exp(knee):.4g}, the "
            "observed mean, and linear above that.",
        )
    shares = ", ".join(
        f"{name} {probability:.0%}" for name, probability in drawn.surface.forms.items()
    )
    findings.note(
        "outcome-forms",
        f"The forms of the outcome model, with their posterior probabilities: {shares}.",
    )
    if steps and drawn.surface.forms.keys() != {"linear"}:
        counted = count(steps, "step")
        findings.note("outcome-steps", f"The outcome model found {counted} in the surface.")
    elif "step_sd" in priors:
        findings.note(
            "prior-unused",
            "The outcome model found no steps, so the prior on step_sd played no part.",
        )
    return findings


def error_of_sets(draws: np.ndarray, member: np.ndarray, form: np.ndarray) -> float:
    """Return the Monte Carlo error, in posterior SDs, that comes from having few sets of draws.

    The variance between sets is that of a one-way analysis of variance, less twice its own error.
    Sets are allotted to forms, not drawn, so differences between forms add nothing.
    """
    sizes = np.bincount(member)
    if sizes.min() < 2 or len(sizes) < 2 or not np.ptp(draws):
        return 0.0
    standard = (draws - draws.mean()) / draws.std()
    standard -= (np.bincount(form[member], standard) / np.bincount(form[member]))[form[member]]
    means = np.bincount(member, standard) / sizes
    within = np.var(standard - means[member], ddof=len(sizes)) / sizes.mean()
    between = means.var(ddof=1) - within * (1 + 2 * np.sqrt(2 / (len(sizes) - 1)))
    return float(np.sqrt(max(between, 0) / len(sizes)))


def warnings(sample: Sample, drawn: Draws, draws: np.ndarray) -> Findings:
    """Return doubts about the shortcut, given the draws of the means."""
    findings = Findings()
    if not drawn.converged:
        findings.warn(
            "not-converged",
            "The approximation of the outcome model's posterior did not converge, so the interval "
            "may be wrong. Check that `family` suits the outcome, and compare with "
            "method='bayes-spline'.",
        )
    arms = len(sample.arms)
    estimands = draws[:, :1] if arms == 1 else draws[:, 1:arms] - draws[:, :1]
    member, form = drawn.surface.member, drawn.surface.form
    error = max(error_of_sets(column, member, form) for column in estimands.T)
    if error > LARGEST_ERROR:
        findings.warn(
            "few-hyperparameter-draws",
            f"The answer depends on the outcome model's hyperparameters and π, which have only "
            f"{len(form)} distinct draws: another seed would move it by about {error:.2f} "
            "posterior SDs. Raise `draws`.",
        )
    return findings
