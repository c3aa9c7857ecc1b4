"""The one route from a question to its estimates: list the estimands, and evaluate them."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from bayes_dr.core.domains import partitions
from bayes_dr.core.estimands import EVERYONE, MEAN, functionals, targets
from bayes_dr.core.findings import distinct
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import working
from bayes_dr.inference import woodruff
from bayes_dr.inference.blocks import Block, Evaluator
from bayes_dr.inference.domain_checks import check_domains
from bayes_dr.inference.frequentist import Frequentist
from bayes_dr.options.combinations import check_combination
from bayes_dr.options.methods import METHODS, Method


def estimate(sample: Sample, method: Method, settings: Settings, cache: Cache) -> Fit:
    """Fit a method's models, and return every estimand that the question has."""
    with threads_for(method, settings):
        return _evaluate(evaluator(sample, method, settings, cache), sample, settings)


def estimate_means(sample: Sample, method: Method, settings: Settings, cache: Cache) -> Fit:
    """Return a fit with only the means over everyone, as a check needs of a second method."""
    with threads_for(method, settings):
        return evaluator(sample, method, settings, cache).estimate([])


def threads_for(method: Method, settings: Settings) -> AbstractContextManager:
    """Return the context in which a method works: a Bayesian one has threads and a bar."""
    bayesian = METHODS[method.name].bayesian
    return working(settings.cores, settings.progressbar) if bayesian else nullcontext()


def blocks_of(sample: Sample, settings: Settings) -> list[Block]:
    """Return what the question has beside the means over everyone."""
    return [
        Block(target, functional, domains)
        for domains in partitions(sample)
        for functional in functionals(sample, settings)
        for target in targets(sample, settings, EVERYONE, replace(MEAN, at=functional.at))
        if (domains.first, functional) != (EVERYONE, MEAN)  # which every fit has
    ]


def _evaluate(evaluator: Evaluator, sample: Sample, settings: Settings) -> Fit:
    blocks, inversions = woodruff.locate(
        evaluator, blocks_of(sample, settings), settings.interpolate
    )
    fit = evaluator.estimate(blocks)
    if not blocks:
        return fit
    estimates, cut_short = woodruff.invert(sample, fit.estimates, inversions)
    findings = check_domains(sample, settings, evaluator, estimates, cut_short)
    return replace(fit, estimates=estimates, findings=distinct(fit.findings, findings))


def evaluator(sample: Sample, method: Method, settings: Settings, cache: Cache) -> Evaluator:
    """Return a method on a sample, ready to give any estimand."""
    check_combination(sample, method, settings)
    if METHODS[method.name].bayesian:
        from bayes_dr.inference import followed, imputed, posterior  # not for a frequentist fit

        draws = followed.Followed if sample.follow_up else imputed.Imputed
        return posterior.Bayesian(sample, settings, draws(sample, method, settings, cache))
    return Frequentist(sample, method, settings, cache)
