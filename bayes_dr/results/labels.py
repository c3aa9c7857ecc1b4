"""The names that a report shows for columns and levels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.io.table import remarks


def column_labels(sample: Sample, given: Mapping[str, str] | None) -> dict[str, str]:
    """Return a label for each column in use that has one: that which was given, or the file's.

    A label that would stand for two columns is followed by its column's name.
    """
    used = _columns_in_use(sample)
    known, labels = list(used), {}
    if sample.table is not None:
        known += [str(name) for name in sample.table if str(name) not in used]
        labels = dict(remarks(sample.table[:0]).get("titles", {}))
    labels |= _checked(given, known)
    labels = {f"missing({name})": f"{labels.get(name, name)} is missing" for name in known} | labels
    shown = {name: " ".join(labels.get(name, "").split()) or name for name in used}
    uses = Counter(shown.values())
    return {
        name: label if uses[label] == 1 else f"{label} ({name})"
        for name, label in shown.items()
        if label != name
    }


def _columns_in_use(sample: Sample) -> list[str]:
    names = [sample.outcome_name, sample.treatment, *(each.name for each in sample.covariates)]
    names += [*sample.groupings, *(sample.domains.by if sample.domains else ())]
    return list(dict.fromkeys(filter(None, names)))


def _checked(given: object, known: Sequence[str]) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"`labels` is {given!r}. Give a dict, such as {{'wt': 'Weight'}}.")
    for name, label in given.items():
        if str(name) not in known:
            raise InputError(f"There is no column {name!r} to label. {suggestion(name, known)}")
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"The label of {name!r} is {label!r}. Give text, such as 'Weight'.")
    return {str(name): label for name, label in given.items()}


def labelled(analysis: Analysis, labels: Mapping[str, str]) -> Analysis:
    """Return a fit to show, with labels for its columns' names and no padding around levels.

    Its names no longer match its table or its formulas, so nothing is to be fitted from it.
    """
    sample, domains = analysis.sample, analysis.sample.domains
    covariates = tuple(
        replace(each, name=labels.get(each.name, each.name), levels=unpadded(each.levels))
        for each in sample.covariates
    )
    if domains:
        domains = replace(domains, by=tuple(labels.get(name, name) for name in domains.by))
    shown = replace(
        sample,
        outcome_name=labels.get(sample.outcome_name, sample.outcome_name),
        treatment=sample.treatment and labels.get(sample.treatment, sample.treatment),
        labels=unpadded(sample.labels),
        covariates=covariates,
        domains=domains,
    )
    return replace(analysis, sample=shown)


def unpadded(levels: Sequence[str]) -> tuple[str, ...]:
    """Return levels without the spaces around them. Those that only spaces tell apart are numbered.

    >>> unpadded([" low", "high  ", "high"])
    ('low', 'high (1)', 'high (2)')
    """
    bare = [" ".join(level.split()) for level in levels]
    uses, seen, shown = Counter(bare), Counter[str](), []
    for level in bare:
        seen[level] += 1
        shown.append(level if uses[level] == 1 else f"{level} ({seen[level]})")
    return tuple(shown)
