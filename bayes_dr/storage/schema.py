"""The current format of a saved fit: each type of record, its class, and its fields.

A field is ``name``, or ``name=attribute`` where the class calls it something else. So a class or an
attribute can be renamed here without a new format. Only these types can be built from a file.
"""

from importlib import import_module
from typing import Any, NamedTuple


class Record(NamedTuple):
    """One type of record."""

    home: str  # "module:Class", under bayes_dr
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """Each field's attribute in the class."""
        pairs = (field.partition("=") for field in self.fields.split())
        return {name: attribute or name for name, _, attribute in pairs}

    @property
    def kind(self) -> Any:
        """The class, imported when a file first needs it."""
        module, name = self.home.split(":")
        return getattr(import_module(f"bayes_dr.{module}"), name)


SCHEMA = {
    # The question
    "analysis": Record(
        "fitting:Analysis", "sample method settings estimate=fit findings versions call"
    ),
    "method": Record("options.methods:Method", "name options label"),
    "settings": Record(
        "core.settings:Settings",
        "estimand scale level link nu clip family seed progressbar functional q interpolate "
        "outcome_link weighting se resamples estimand_only finite_sample sampler draws tune chains "
        "cores target_accept priors choose_family model model_columns outcome_draws "
        "propensity_draws sparse",
    ),
    "own": Record("core.settings:UserModel", "name"),
    "prior": Record("core.priors:Prior", "name parameters"),
    "finding": Record("core.findings:Finding", "code severity text values"),
    # The data
    "sample": Record(
        "core.sample:Sample",
        "y group labels outcome_name treatment outcome steps rows covariates known_propensity "
        "variance survey findings table domains completed donors shifts population specification "
        "follow_up categories",
    ),
    "categories": Record("core.sample:Categories", "levels codes"),
    "specification": Record(
        "core.specification:Specification",
        "outcome propensity response selection treatment known_propensity variance weights cluster "
        "strata fpc replicates missing_covariates missing_treatment na_values transported "
        "horizon measure cause censoring subject visit baseline auxiliary dropout",
    ),
    "step": Record("core.process:Step", "role design"),
    "response-step": Record("core.process:Response", "role design"),
    "participation-step": Record("core.process:Participation", "role design"),
    "durations": Record("core.follow_up:Durations", "time cause causes horizons measure censoring"),
    "visits": Record(
        "core.follow_up:Visits", "clock visits values names outcomes staying formula dropout cells"
    ),
    "design": Record(
        "core.design:Design",
        "matrix names center scale formula by_arm groupings levels terms aliases slope_sds",
    ),
    "covariate": Record("core.sample:Covariate", "name values levels in_outcome in_steps"),
    "survey": Record(
        "core.survey:Survey",
        "weights unit stratum fraction description size lonely replicates replicate_scale "
        "replicate_center degrees calibration start margins samples",
    ),
    "reference": Record(
        "core.sample:Reference", "table description margins counted independent kept"
    ),
    "domains": Record(
        "core.sample:Domains", "inside subset by levels codes columns subset_columns"
    ),
    # The answer
    "estimate": Record(
        "core.fit:Fit", "estimates propensity response prediction posterior findings each"
    ),
    "estimates": Record(
        "core.estimates:Estimates",
        "labels values covariance level draws influence how degrees limits logged averaged",
    ),
    "estimand": Record("core.estimands:Estimand", "arm over domain functional"),
    "functional": Record("core.estimands:Functional", "name q at"),
    # The posterior
    "posterior": Record(
        "core.posterior:Posterior",
        "surface selection stages missing_share correction widened skewed offsets",
    ),
    "stage": Record("core.posterior:Stage", "sampler variables coords stats priors sets weights"),
    "variable": Record("core.posterior:Variable", "values dims"),
    "selection": Record("models.bayes.propensity:PropensityDraws", "fitted clip arms slope_sds"),
    "choice-draws": Record(
        "models.bayes.propensity:StepDraws", "coefficients link nu stage findings intercepts"
    ),
    "regression": Record(
        "models.bayes.regression:Regression",
        "family origin unit guess bases selection=propensities weights",
    ),
    "regression-surface": Record(
        "models.bayes.regression_surface:RegressionSurface",
        "regression coefficients spline parameters paired intercepts",
    ),
    "given-surface": Record("models.bayes.given:GivenSurface", "eta parameters graph"),
    "given-selection": Record(
        "models.bayes.given:GivenPropensity", "chances=probabilities stage rest"
    ),
    "basis": Record("models.bayes.spline:Basis", "kind knots kept center scale curves"),
    "flex-surface": Record(
        "models.bayes.flex.surface:FlexSurface",
        "base terms points relevance carried member coefficients heights parameters trend form "
        "forms knee intercepts basis",
    ),
    "flex-terms": Record(
        "models.bayes.flex.terms:FlexTerms",
        "linear stated shift covariates scorers selection=propensities paired eta_scores floor "
        "inverse_center inverse_scale steps shared averaged",
    ),
    "flex-scores": Record("models.bayes.flex.scores:Scores", "values scores"),
    "hazard-draws": Record("models.bayes.follow_up.hazard:HazardDraws", "outcome staying clocks"),
    "clock": Record("models.bayes.follow_up.hazard:Clock", "times hazards interval"),
    "visit-draws": Record(
        "models.bayes.follow_up.visits:VisitDraws", "outcome staying origin unit binary gaps"
    ),
    "follow-up-regression": Record(
        "models.bayes.follow_up.terms:Fitted", "title step terms labels center sd theta sigma guess"
    ),
    "follow-up-terms": Record(
        "models.bayes.follow_up.terms:Terms", "design arms flexible scorers propensity stated"
    ),
    "format-1-surface": Record("storage.format1:CorrectedSurface", "flex correction ceiling"),
}
