"""The entry points. Each checks its arguments, packs the data and delegates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from os import PathLike
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd

from bayes_dr.api.questions import DATA_OPTIONS, assemble, configure_question
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.priors import Prior, check_keys
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import working
from bayes_dr.data.model_table import named_columns
from bayes_dr.data.population import Population
from bayes_dr.data.regressions import prepare_indicator, target_design
from bayes_dr.errors import InputError
from bayes_dr.fitting import run
from bayes_dr.io.read.files import Source, read
from bayes_dr.options.combinations import has_form
from bayes_dr.options.configuration import check_sample, configure, unknown_argument
from bayes_dr.options.methods import (
    COMPARED_BY_DEFAULT,
    DEFAULT_METHOD,
    Method,
    as_method,
    as_methods,
    method_options,
)
from bayes_dr.results.call import call_text
from bayes_dr.results.comparison import Comparison, tabulate
from bayes_dr.results.regressions import Coefficients, Propensity
from bayes_dr.results.result import Result
from bayes_dr.sensitivity.comparison import fit_each

Data: TypeAlias = pd.DataFrame | str | PathLike[str]
Quantiles: TypeAlias = float | Sequence[float]


class _Always(TypedDict, total=False):
    link: str
    nu: float | Prior | None
    weights: str | None
    missing_covariates: str
    na_values: Any
    level: float
    random_seed: int | np.random.Generator | None
    progressbar: bool


class _Sampling(_Always, total=False):
    sampler: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    priors: Mapping[str, Prior] | None


class _Fitting(_Always, total=False):
    family: str
    outcome_link: str | None
    variance: str | None
    known_propensity: str | None
    clip: tuple[float, float] | None
    cluster: str | None
    strata: str | None
    fpc: str | None
    se: str
    resamples: int
    weighting: str | None
    sparse: str | None
    lonely: str | None
    replicates: str | Sequence[str] | None
    replicate_scale: float | Sequence[float] | None
    replicate_center: str | None
    calibrate: Population | None
    calibration: str | None


class _Options(_Sampling, _Fitting, total=False):
    finite_sample: bool
    population: Population | None
    m: int | None
    by: str | Sequence[str] | None
    subset: str | None
    model: Callable[[pd.DataFrame], Any] | None
    outcome_draws: Any
    propensity_draws: Any


class _OverTime(_Options, total=False):
    horizon: float | Sequence[float] | None
    measure: str | None
    cause: int | None
    censoring: str | None
    subject: str | None
    visit: str | None
    baseline: str | None
    auxiliary: str | Sequence[str] | None
    dropout: str | None


def mean(
    data: Data,
    outcome: str,
    *,
    propensity: str | None = None,
    response: str | None = None,
    method: str | Method = DEFAULT_METHOD,
    estimand: str = "population",
    **options: Unpack[_OverTime],
) -> Result:
    """Estimate the mean of an outcome that is missing at random for some rows.

    Parameters
    ----------
    data
        A DataFrame, or the path of a file. A missing outcome marks a nonrespondent.
    outcome
        The outcome model as a formula, such as ``"y ~ x1 + x2"`` or ``"y ~ ."``. Of a categorical
        outcome, or ``C(y)``, `tidy()` has each level's share.
    propensity
        The right-hand side of the propensity model. By default, that of `outcome`.
    method
        A name, a name with options such as ``"wls(form=nr)"``, or a `Method`.
    estimand
        ``"population"``, ``"nonrespondents"`` or ``"respondents"``. `tidy()` has all three.
    link, nu
        ``"logit"`` (the default), ``"probit"``, or ``"robit"`` with `nu` degrees of freedom: a
        number, 4 by default, or for a Bayesian method a `Prior`.
    family
        ``"gaussian"``, ``"t"``, ``"bernoulli"``, ``"poisson"``, ``"negativebinomial"`` or
        ``"gamma"``. By default bayes-flex chooses from the outcome; the others take the first.
    weights, cluster, strata, fpc
        The columns of a survey design.
    known_propensity, variance
        Columns of known propensities, and of relative residual variances.
    lonely
        What a stratum with one unit adds to the variance: ``"average"``, ``"adjust"`` or
        ``"remove"``. By default it is an error.
    replicates, replicate_scale, replicate_center
        The columns of replicate weights, what each squared deviation is multiplied by, and whether
        they are taken from the ``"estimate"`` (the default) or from their ``"mean"``.
    calibrate, calibration
        A `Population` of known totals that the weights are made to match, by ``"raking"`` (the
        default) or the ``"linear"`` method.
    population
        A `Population` to answer for, of which these rows are volunteers.
    by, subset
        One column or several whose levels are subgroups, for `Result.groups`; and a condition such
        as ``"age >= 65"`` on the rows that are asked about. The models are fitted to all rows.
    horizon, measure, cause
        For an outcome ``Surv(time, status)``, whose status is 0 if the time is censored: one time
        or several; the ``"risk"`` by then (the default), ``"survival"``, the restricted mean time
        (``"rmst"``) or the time lost (``"rmtl"``); and the status of interest, if causes compete.
    censoring
        The right-hand side of the model for censoring. By default, any treatment and the
        propensity model's terms.
    subject, visit, baseline
        The columns of a table in long form, and of the outcome before the first visit. A missed
        visit is an absent row or a missing outcome. The answer is at the last visit, and `tidy()`
        has each.
    auxiliary
        Columns measured after treatment, such as ``"early + adherence"``. They inform the missing
        outcomes and who lacks them, and never adjust an effect.
    response
        With visits or `auxiliary`, the right-hand side of the model for staying, in which
        ``lag(y)`` is the previous outcome. By default, that and the propensity model's terms.
    dropout
        Bayesian methods, for an effect: the outcomes after a subject leaves are missing at random
        (``"mar"``, the default), or follow ``"jump-to-reference"``, ``"copy-reference"`` or
        ``"copy-increments"``.
    weighting
        Frequentist methods: ``"entropy"``, ``"cbps"`` or ``"tilting"`` finds weights that balance
        the propensity model's terms, instead of those of maximum likelihood.
    sparse
        Frequentist methods: a level or direction that the data cannot estimate is an ``"error"``
        (the default), or under ``"pool"`` takes no coefficient of its own.
    clip
        Bounds on the propensities, such as ``(0.1, 0.9)``. None are applied unasked.
    missing_covariates, m
        ``"error"`` (the default), ``"indicator"``, ``"drop"``, or ``"impute"`` in `m` tables.
    na_values
        Codes that stand for a missing value, such as ``[-99]``.
    level
        Of the equal-tailed interval; 0.95 by default.
    se, resamples, outcome_link
        Frequentist methods: ``"sandwich"`` (the default), ``"bootstrap"`` with so many resamples,
        or ``"none"``; and the outcome model's link, if not the family's usual one.
    draws, tune, chains, cores, target_accept, priors
        Bayesian methods: as in PyMC and Bambi. By default, 4 chains of 1,000 draws.
        `cores` also counts the threads of a shortcut, and does not change the result.
    sampler
        ``"auto"`` (the default) takes a checked shortcut where there is one, and nutpie elsewhere.
        ``"nutpie"`` and ``"pymc"`` run that NUTS sampler on every model.
    finite_sample
        Bayesian methods: the mean of these very rows, rather than of their population.
    model
        ``"bayes-dr"`` and ``"bayes-linear"``: your own outcome model. It is a function of a table
        of the formulas' covariates, and returns a `pymc.Model` in which ``"mu"`` is each row's
        mean. The likelihood of `family` is added for the observed rows, with the model's
        ``"sigma"`` or other parameters if it has them. For an effect the table has every row once
        in each arm.
    outcome_draws, propensity_draws
        ``"bayes-dr"``, and the first ``"bayes-linear"`` too: posterior draws of each row's mean
        outcome, and of its probability of responding or being treated. Each is an array shaped
        (chain, draw, row), a DataArray, or a .npy or NetCDF file. Arms go in a dict by level.
    random_seed, progressbar
        Every method takes them.

    Raises
    ------
    InputError
        If the data or the arguments cannot give an answer, or an argument would have no effect.

    Examples
    --------
    >>> table = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 7, 9, None]})
    >>> round(mean(table, "y ~ x", method="ols").estimate, 6)
    5.0
    """
    _refuse_others(options, _OverTime, mean)
    if response is not None and all(options.get(key) is None for key in ("subject", "auxiliary")):
        raise InputError(
            "`response` is about arms, or visits. Use `effect` to compare arms. For a mean, "
            "`propensity` is the model for being observed."
        )
    roles = {"propensity": propensity} | ({} if response is None else {"response": response})
    return _fit("mean", data, outcome, method, roles, options, estimand)


def total(
    data: Data,
    outcome: str,
    *,
    propensity: str | None = None,
    method: str | Method = DEFAULT_METHOD,
    estimand: str = "population",
    **options: Unpack[_Options],
) -> Result:
    """Estimate the sum of an outcome over the population that the `weights` count.

    The arguments are those of `mean`. Of a categorical outcome, `tidy()` has each level's count.

    Examples
    --------
    >>> table = pd.DataFrame({"y": [1, 2, 3, None], "people": [10, 10, 10, 20]})
    >>> round(total(table, "y ~ 1", weights="people", method="ols").estimate, 6)
    100.0
    """
    _refuse_others(options, _Options, total)
    return _fit("total", data, outcome, method, {"propensity": propensity}, options, estimand)


def quantile(
    data: Data,
    outcome: str,
    *,
    q: Quantiles = 0.5,
    interpolate: bool = False,
    propensity: str | None = None,
    method: str | Method = DEFAULT_METHOD,
    estimand: str = "population",
    **options: Unpack[_Options],
) -> Result:
    """Estimate quantiles of an outcome that is missing at random, whatever its distribution.

    Parameters
    ----------
    q
        One probability or several. The default is the median.
    interpolate
        By default a quantile is the smallest observed outcome at which the distribution reaches
        `q`. True joins the outcomes by lines, as in Hyndman and Fan's fourth rule.

    The other arguments are those of `mean`.

    Examples
    --------
    >>> table = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1, 1], "y": [1, 2, None, 7, 9, None, None]})
    >>> quantile(table, "y ~ x", method="ipw").estimate
    7.0
    """
    _refuse_others(options, _Options, quantile)
    if q is None:
        raise InputError("`q` is None. Give a number between 0 and 1, such as 0.5 for the median.")
    asked = {**options, "q": q, "interpolate": interpolate or None}
    return _fit("quantile", data, outcome, method, {"propensity": propensity}, asked, estimand)


def effect(
    data: Data,
    outcome: str,
    *,
    treatment: str,
    treated: Any = None,
    reference: Any = None,
    propensity: str | None = None,
    response: str | None = None,
    selection: str | None = None,
    missing_treatment: str | None = None,
    method: str | Method = DEFAULT_METHOD,
    estimand: str = "ate",
    scale: str = "difference",
    q: Quantiles | None = None,
    interpolate: bool = False,
    **options: Unpack[_OverTime],
) -> Result:
    """Estimate the effect of a treatment that is unconfounded given the covariates.

    Parameters
    ----------
    outcome
        The outcome model as a formula. It is fitted in each arm, or once if it names the treatment.
    treatment
        The column of arms.
    treated, reference
        The treated level, unless it is plain (1, yes, true); and the level to compare with.
        Of several arms, `treated` leads the contrasts and is the population of the ATT.
    response
        If outcomes are missing, the right-hand side of the model for being observed. By default,
        the treatment and the propensity model's terms. Those rows stay in the population.
    missing_treatment
        ``"drop"`` removes the rows that lack the treatment, with a warning. The default is
        ``"error"``.
    selection
        With a `population`, the right-hand side of the model for being in the sample. By default,
        the outcome model's terms.
    estimand
        The effect on everyone (``"ate"``), on the treated (``"att"``), on the controls (``"atc"``)
        or weighted by overlap (``"ato"``).
    scale
        ``"difference"``, ``"ratio"`` or ``"odds-ratio"`` of the arms' means. The first two also
        go by ``"risk-difference"`` or ``"mean-difference"``, and ``"risk-ratio"`` or
        ``"relative-risk"``.
    q, interpolate
        Compare these quantiles of the arms, as `quantile` defines them, instead of their means.

    The other arguments are those of `mean`.
    """
    _refuse_others(options, _OverTime, effect)
    if treatment is None:
        raise InputError("`treatment` must name a column. Without one, use `mean`.")
    roles = {"treatment": treatment, "treated": treated, "reference": reference}
    roles |= {"propensity": propensity, "response": response}
    roles |= {} if selection is None else {"selection": selection}
    asked = {**options, "q": q, "interpolate": interpolate or None}
    asked["missing_treatment"] = missing_treatment
    return _fit("effect", data, outcome, method, roles, asked, estimand, scale)


def compare(
    data: Data,
    outcome: str,
    *,
    methods: Sequence[str | Method] | None = COMPARED_BY_DEFAULT,
    propensity: str | None = None,
    treatment: str | None = None,
    treated: Any = None,
    reference: Any = None,
    response: str | None = None,
    selection: str | None = None,
    missing_treatment: str | None = None,
    estimand: str | None = None,
    scale: str | None = None,
    q: Quantiles | None = None,
    interpolate: bool = False,
    total: bool = False,
    **options: Unpack[_OverTime],
) -> Comparison:
    """Put several methods side by side, for a mean or, given a `treatment`, for an effect.

    Each model is fitted once, however many methods use it. A method that fails gets its reason in
    its row. The arguments are those of `mean` and `effect`, and each goes to the methods that take
    it. `q` compares their quantiles instead, and `total` their totals.
    """
    _refuse_others(options, _OverTime, compare)
    listed = as_methods(COMPARED_BY_DEFAULT if methods is None else methods)
    labels = [method.label for method in listed]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"`methods` is {labels}. List one method or more, each once.")
    roles = {"treatment": treatment, "treated": treated, "reference": reference}
    roles |= {"propensity": propensity, "response": response}
    roles |= {} if selection is None else {"selection": selection}
    asked = {**options, "q": q, "interpolate": interpolate or None}
    asked["missing_treatment"] = missing_treatment
    sample, each = _set_up(data, outcome, listed, roles, asked | {"total": total}, estimand, scale)
    if methods is None or methods is COMPARED_BY_DEFAULT:
        kept = [has_form(sample, method) for method in listed]
        listed, each = list(compress(listed, kept)), list(compress(each, kept))
    return tabulate(sample, each[0], fit_each(sample, listed, each))


def propensity(
    data: Data, formula: str, *, treated: Any = None, **options: Unpack[_Sampling]
) -> Propensity:
    """Sample a propensity model alone, such as ``"t ~ x1 + x2"``.

    Its `idata` has the pointwise log-likelihood, so ArviZ can compare links by LOO. The arguments
    are those of `mean` and `effect`.
    """
    from bayes_dr.models.bayes.propensity import sample_steps
    from bayes_dr.models.bayes.step_regression import step_keys

    _refuse_others(options, _Sampling, propensity)
    columns, arguments = _split(options)
    methods = [Method("bayes-dr")]
    (settings,) = configure(methods, arguments, effect=True)
    sample = prepare_indicator(_table(data, formula), formula, treated=treated, **columns)
    check_sample(sample, methods, [settings])
    check_keys(settings.priors, step_keys(sample, settings))
    with working(settings.cores, settings.progressbar):
        fitted = sample_steps(sample, settings, Cache()).fitted["propensity"]
    return Propensity(sample, settings, fitted)


def coefficients(
    data: Data,
    formula: str,
    *,
    outcome: str | None = None,
    propensity: str | None = None,
    method: str | Method = "bc-ols",
    **options: Unpack[_Fitting],
) -> Coefficients:
    """Estimate the coefficients that a regression would have if no outcome were missing.

    Parameters
    ----------
    formula
        The population regression, such as ``"y ~ x1"``.
    outcome
        The outcome model that stands in for the missing outcomes. By default, `formula`.
    method
        A frequentist method: ``"ipw-pop"`` solves the weighted estimating equations, and
        ``"bc-ols"`` the augmented ones.

    The other arguments are those of `mean`.
    """
    from bayes_dr.inference.coefficients import coefficients as solve

    _refuse_others(options, _Fitting, coefficients)
    chosen = as_method(method)
    roles = {"propensity": propensity}
    sample, (settings,) = _set_up(
        data, outcome or formula, [chosen], roles, options, None, shares=False
    )
    target = target_design(data, formula, sample, na_values=options.get("na_values"))

    def estimator(sample: Sample, method: Method, settings: Settings, cache: Cache) -> Fit:
        return solve(method.name, sample, target, settings, cache, **method_options(method))

    return Coefficients(run(sample, chosen, settings, Cache(), estimator=estimator), target)


def load(path: str | PathLike[str]) -> Result:
    """Open a fit that `Result.save` wrote. Nothing in the file is evaluated."""
    from bayes_dr.storage import netcdf

    return Result(netcdf.load(path))


def _fit(
    function: str,
    data: Data,
    outcome: str,
    method: str | Method,
    roles: Mapping[str, Any],
    options: Mapping[str, Any],
    estimand: str,
    scale: str | None = None,
) -> Result:
    chosen, asked = as_method(method), {**options, "total": function == "total"}
    sample, (settings,) = _set_up(data, outcome, [chosen], roles, asked, estimand, scale)
    given = {**roles, "method": method, "estimand": estimand, "scale": scale, **options}
    given |= {"random_seed": settings.seed, "progressbar": None}
    given |= {
        key: None if key in chosen.options else own for key, own in settings.user_models.items()
    }
    call = call_text(function, data, outcome, given)
    return Result(replace(run(sample, chosen, settings, Cache()), call=call))


def _set_up(
    data: Data | Source,
    outcome: str,
    methods: Sequence[Method],
    roles: Mapping[str, Any],
    options: Mapping[str, Any],
    estimand: str | None,
    scale: str | None = None,
    *,
    shares: bool = True,
) -> tuple[Sample, list[Settings]]:
    columns, arguments = _split(options)
    arguments |= {"estimand": estimand, "scale": scale}
    each = configure_question(methods, arguments, effect=roles.get("treatment") is not None)
    columns["shares"] = shares and not each[0].q  # a quantile is that of the codes
    sample = assemble(_table(data, outcome), outcome, each[0], **roles, **columns)
    check_sample(sample, methods, each)
    linked = options.get("link") or any("link" in method.options for method in methods)
    if linked and sample.known_propensity is not None and not sample.response:
        raise InputError("With `known_propensity` no propensity model is fitted. Leave out `link`.")
    if any(settings.model for settings in each):
        named = named_columns(sample)
        each = [replace(x, model_columns=named) if x.model else x for x in each]
    return sample, each


def _table(data: Data | Source, formula: object) -> Data:
    if isinstance(data, str) and "~" in data and isinstance(formula, pd.DataFrame):
        raise InputError(f"The table comes first, and then the formula: (data, {data!r}).")
    return read(data.path, **data.options) if isinstance(data, Source) else data


def _split(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate the options that describe the data from those that describe the fit."""
    arguments = {"progressbar": True, **options}
    arguments["seed"] = arguments.pop("random_seed", None)
    columns = {key: arguments.pop(key) for key in DATA_OPTIONS if key in arguments}
    return {key: value for key, value in columns.items() if value is not None}, arguments


def _refuse_others(options: Mapping[str, Any], allowed: type, function: Callable[..., Any]) -> None:
    known = [*list(inspect.signature(function).parameters)[:-1], *allowed.__annotations__]
    for key in options.keys() - set(known):
        if key in ("q", "interpolate"):
            raise InputError(f"`{key}` is about quantiles. Use `quantile`, or `effect` for arms.")
        if key in _OverTime.__annotations__.keys() - _Options.__annotations__.keys():
            raise InputError(f"`{key}` is about an outcome over time. Use `mean` or `effect`.")
        if function in (mean, total, quantile) and key in inspect.signature(effect).parameters:
            raise InputError(f"`{key}` is about arms. Use `effect` to compare them.")
        if key in inspect.signature(read).parameters:
            raise InputError(f"`{key}` is about a file. Pass bayes_dr.read(path, {key}=...).")
        raise unknown_argument(key, known)
