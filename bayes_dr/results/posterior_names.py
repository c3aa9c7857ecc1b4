"""The draws of a fit's quantities, under the names that they have in `idata`."""

import numpy as np

from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.quantities import quantities, subgroup_rows
from bayes_dr.fitting import Analysis

_MEANS = {"population": "mu_population", "nonrespondents": "mu0", "respondents": "mu1"}


def estimand_stage(analysis: Analysis) -> Stage:
    """Return the estimand as "mu", "effect", "total" or "quantile", and its like by subgroup."""
    sample, settings, fit = analysis.sample, analysis.settings, analysis.fit
    rows, labels = quantities(sample, settings, fit), sample.labels
    draws = np.column_stack([row.draws for row in rows if row.draws is not None])
    coords = {"q": tuple(f"{q:g}" for q in settings.q)} if len(settings.q) > 1 else {}
    if sample.follow_up and len(sample.times) > 1:
        coords = {"horizon" if sample.follow_up.kind == "censored" else "visit": sample.times}
    if sample.levels:
        coords = {"category": sample.levels}
    each, value = tuple(coords), "mu" if settings.functional == "mean" else settings.functional

    def shaped(values: np.ndarray, *dims: str) -> Variable:
        return Variable(values.reshape(len(values), *(len(coords[dim]) for dim in dims)), dims)

    if sample.treatment:
        coords |= {"arm": labels, "contrast": tuple(f"{x} vs {labels[0]}" for x in labels[1:])}
        contrasts, arms = np.split(
            draws, [len(rows) // (2 * len(labels) - 1) * (len(labels) - 1)], 1
        )
        name, dims = "effect", each + ("contrast",) * (len(labels) > 2)
        variables = {name: shaped(contrasts, *dims), value: shaped(arms, *each, "arm")}
    else:
        name, dims, count = value, each, len(settings.q or sample.places)
        variables = {name: shaped(draws[:, :count], *dims)}
        variables |= {
            _MEANS[row.name]: Variable(draws[:, j]) for j, row in enumerate(rows) if j >= count
        }
        if rows[0].name in ("nonrespondents", "respondents"):
            variables[_MEANS[rows[0].name]] = variables[name]
    if sample.domains and (parts := subgroup_rows(sample, settings, fit)):
        coords["subgroup"] = tuple(sample.domains.names)
        drawn = np.column_stack([row.draws for row in parts if row.draws is not None])
        variables[f"{name}_by"] = shaped(drawn, "subgroup", *dims)
    return Stage(fit.estimates.how[0], variables, coords)
