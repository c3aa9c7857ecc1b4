"""The layout of ``--help``: examples first, then the flags by topic, then the methods."""

import click

from bayes_dr.options.methods import ALIASES, METHODS

# A flag that is not listed here belongs to its command, and comes first.
TOPICS = {
    "The question": "--estimand --by --subset --q --interpolate --total --finite-sample --level",
    "Treatment": "--treatment --treated --reference --scale",
    "Censored times": "--horizon --measure --cause --censoring",
    "Visits and dropout": "--subject --visit --baseline --dropout --auxiliary",
    "Models": "--propensity --response --family --link --nu --clip --known-propensity --variance",
    "Missing values": "--missing-covariates --missing-treatment --m --na-values",
    "Survey design": "--weights --cluster --strata --fpc --lonely --replicates --replicate-scale "
    "--replicate-center --calibrate --calibration",
    "Another population": "--population --population-weights --population-cluster "
    "--population-strata --population-fpc --population-census --selection",
    "Frequentist methods": "--se --resamples --weighting --sparse --outcome-link",
    "Bayesian methods": "--priors --draws --chains --sampler --tune --target-accept --cores "
    "--outcome-draws --propensity-draws",
    "Reading the file": "--sheet --encoding --delimiter --decimal --header --labels --catalog",
    "Running and output": "--seed --save --json --progressbar --help",
}
# In a study, these flags mean something else
_OWN = {"simulate": ("--replicates", "--selection")}

EXAMPLES = {
    "demo": ["demo --method aipw"],
    "mean": [
        'mean survey.csv --outcome "bmi ~ age + sex" --seed 1',
        'mean survey.csv --outcome "bmi ~ age + sex" --weights pw --by sex',
    ],
    "total": ['total survey.csv --outcome "income ~ age + sex" --weights pw'],
    "quantile": ['quantile survey.csv --outcome "income ~ age + sex" --q 0.5 0.9'],
    "effect": [
        'effect cohort.csv --outcome "bmi ~ age + sex" --treatment drug',
        'effect cohort.csv --outcome "died ~ age" --treatment drug --scale ratio',
        'effect cohort.csv --outcome "Surv(days, died) ~ age" --treatment drug \\\n'
        "    --horizon 365",
        'effect visits.csv --outcome "score ~ base" --treatment drug \\\n'
        "    --subject id --visit week",
    ],
    "compare": ['compare survey.csv --outcome "bmi ~ age + sex" --methods ols ipw aipw'],
    "report": [
        'report cohort.csv --outcome "bmi ~ age + sex" --treatment drug \\\n'
        '    --label "bmi=Body mass index" --out report.html'
    ],
    "confounding": [
        'confounding cohort.csv --outcome "bmi ~ age + sex" --treatment drug',
        "confounding fit.nc --benchmark age --plot contours.png",
    ],
    "sensitivity": [
        'sensitivity survey.csv --outcome "bmi ~ age + sex" --shift -2 0 2',
        'sensitivity fit.nc --shift "Normal(mu=0, sigma=2)"',
    ],
    "simulate": ["simulate kang-schafer --n 200 --reps 100 --methods ols wls --seed 1"],
    "reproduce": ["reproduce --reps 1000 --workers 2 --out tables.md"],
}


class Documented(click.Command):
    """A command whose help has examples, flags by topic, and a line on each method."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write all that follows the description."""
        write_examples(formatter, EXAMPLES[str(self.name)])
        topics: dict[str, list[tuple[str, str]]] = {"Options": [], **{key: [] for key in TOPICS}}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                topics[self._topic(max(param.opts, key=len))].append(record)
        for title, records in topics.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=26)
        if {"method", "methods"} & {param.name for param in self.params}:
            with formatter.section("Methods (DR: uses both models, for double robustness)"):
                formatter.write_dl([_described(name) for name in METHODS])

    def _topic(self, flag: str) -> str:
        if flag in _OWN.get(str(self.name), ()):
            return "Options"
        return next((key for key, flags in TOPICS.items() if flag in flags.split()), "Options")


def write_examples(formatter: click.HelpFormatter, examples: list[str]) -> None:
    """Write commands as they are typed, without wrapping them."""
    with formatter.section("Examples"):
        for example in examples:
            formatter.write(f"  bayes-dr {example}\n")


def _described(name: str) -> tuple[str, str]:
    entry = METHODS[name]
    names = [name, *(alias for alias, full in ALIASES.items() if full == name)]
    robust = " [DR]" if entry.uses_outcome and entry.uses_propensity else ""
    return ", ".join(names), f"{entry.title}{robust}"
