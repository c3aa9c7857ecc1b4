"""What a summary and a report say of an answer for another population."""

from bayes_dr.core.sample import Sample


def about(sample: Sample) -> str:
    """Name the population, and the rows that speak for it."""
    assert sample.population
    known = sample.population.description
    return (
        f"the population that was given ({known}), from a sample of {sample.in_sample.sum():,} rows"
    )


def untestable(sample: Sample) -> str:
    """Return what must be so for the sample to speak for the population."""
    what = "the effect on" if sample.treatment else "the mean of"
    return f"{what} {sample.outcome_name} is the same in the sample as in similar units outside it"


def assumptions(sample: Sample) -> list[tuple[str, str]]:
    """Return those that a population adds, each with its name."""
    if not sample.population:
        return []
    return [
        ("Selection on the covariates", f"Given the covariates, {untestable(sample)}. The data "
         "cannot test this."),
        ("The population", f"It is known through: {sample.population.description}. That source is "
         "independent of the sample, and measures each covariate in the same way."),
    ]  # fmt: skip
