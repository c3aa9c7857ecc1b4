"""A fit made again without some of its covariates, which shows how strong those are."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from bayes_dr.core.design import Design
from bayes_dr.core.fit import Cache
from bayes_dr.core.sample import Sample
from bayes_dr.core.tables import TableCache
from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.formula.bars import STRING
from bayes_dr.inference import evaluation
from bayes_dr.io.columns import listing

_FEWEST_DRAWS = 1000


def named(analysis: Analysis, benchmark: Any) -> dict[str, list[str]]:
    """Return the covariates of each benchmark, by its label."""
    sample = analysis.sample
    known = list(dict.fromkeys([*(x.name for x in sample.covariates), *sample.groupings]))
    fixed = [
        *analysis.settings.user_models,
        *["known_propensity"] * (sample.known_propensity is not None),
    ]
    if fixed or not known:
        cause = f"that cannot be done to `{fixed[0]}`" if fixed else "this fit has no covariates"
        raise InputError(
            f"A benchmark fits the models again without a covariate, and {cause}. Give the "
            "strengths as `cf_y` and `cf_d` instead."
        )

    def covariates(given: Any) -> list[str]:
        names = [str(x) for x in (given if isinstance(given, list | tuple) else [given])]
        for name in names:
            if name not in known:
                raise InputError(
                    f"The benchmark {name!r} is not a covariate of this fit. "
                    f"{suggestion(name, known)}"
                )
        return list(dict.fromkeys(names))

    if isinstance(benchmark, Mapping):
        found = {str(label): covariates(given) for label, given in benchmark.items()}
    else:
        found = {" + ".join(covariates(benchmark)): covariates(benchmark)}
    if not found or not all(found.values()):
        raise InputError("`benchmark` is empty. Name a covariate, or leave it out.")
    return found


def each_refitted(analysis: Analysis, names: Collection[str]) -> Iterator[Analysis]:
    """Yield `refitted` for each imputed table. They share their work as they did in the fit."""
    tables, whole = analysis.each, Cache()
    for position, table in enumerate(tables):
        cache = TableCache(whole, position, len(tables)) if len(tables) > 1 else whole
        yield refitted(table, names, cache)


def refitted(analysis: Analysis, names: Collection[str], cache: Cache | None = None) -> Analysis:
    """Return the same method's fit without these covariates, in any of its models.

    Only its posterior means are used, so a model that is drawn in costly sets gets fewer draws.
    """
    sample, settings = without(analysis.sample, names), analysis.settings
    mentioned = _Mentions(analysis.sample, names)
    priors = {
        key: prior
        for key, prior in settings.priors.items()
        if not mentioned(key.partition("[")[2] or key.partition("|")[2].removesuffix("_sigma"))
    }
    settings = replace(settings, priors=priors, se="none")
    if (posterior := analysis.fit.posterior) and posterior.stages["outcome"].sets is not None:
        enough = max(settings.draws // 4, -(-_FEWEST_DRAWS // settings.chains))
        settings = replace(settings, draws=min(enough, settings.draws))
    try:
        estimate = evaluation.estimate(sample, analysis.method, settings, cache or Cache())
    except InputError as error:
        raise InputError(
            f"The benchmark needs a fit without {listing(names)}, which failed: {error}"
        ) from None
    return replace(analysis, sample=sample, settings=settings, fit=estimate)


def without(sample: Sample, names: Collection[str]) -> Sample:
    """Return the sample without every term, indicator and intercept that uses these covariates."""
    mentioned = _Mentions(sample, names)

    @cache  # so that a design which two models share stays one
    def reduced(design: Design) -> Design:
        kept = [j for j, name in enumerate(design.names) if j == 0 or not mentioned(name)]
        return replace(
            design,
            matrix=design.matrix[:, kept],
            names=tuple(design.names[j] for j in kept),
            center=design.center[kept],
            scale=design.scale[kept],
            by_arm=tuple(matrix[:, kept] for matrix in design.by_arm),
            groupings={k: v for k, v in design.groupings.items() if k not in names},
            levels={k: v for k, v in design.levels.items() if k not in names},
        )

    designs = {role: reduced(design) for role, design in sample.designs.items()}
    return replace(
        sample.with_designs(**designs),
        covariates=tuple(x for x in sample.covariates if not mentioned(x.name)),
        completed=(),
    )


class _Mentions:
    """Whether the name of a design's column uses one of some covariates.

    A level in brackets, a string, a function and a keyword are not covariates, whatever they spell.
    """

    def __init__(self, sample: Sample, names: Collection[str]) -> None:
        self._names = {*names, *(f"missing({name})" for name in names)}
        columns = {*(x.name for x in sample.covariates), *names, sample.treatment or ""} - {""}
        longest_first = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        self._pattern = re.compile(
            rf"(?<![\w.])({longest_first})(?![\w(]|\s*=(?!=))|\[[^\]]*\]|{STRING}"
        )

    def __call__(self, name: str) -> bool:
        return not self._names.isdisjoint(self._pattern.findall(name))
