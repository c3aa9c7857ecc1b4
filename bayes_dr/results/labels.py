"""The names that a report shows for columns and levels."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.formula.bars import STRING
from bayes_dr.io.table import remarks

_NAME = re.compile(rf"{STRING}|`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)(?![\w.(])")


def column_labels(sample: Sample, given: Mapping[str, str] | None) -> dict[str, str]:
    """Return a label for each column in use that has one: that which was given, or the file's.

    A label that would stand for two columns is followed by its column's name.
    """
    used = _columns_in_use(sample)
    columns, labels = [], {}
    if sample.table is not None:
        columns = [str(name) for name in sample.table]
        labels = dict(remarks(sample.table[:0]).get("titles", {}))
    known = list(dict.fromkeys([*used, *columns]))
    labels |= _checked(given, known)
    labels = {f"missing({name})": f"{labels.get(name, name)} is missing" for name in known} | labels
    expressions = [sample.outcome_name, sample.domains.subset if sample.domains else ""]
    labels = {
        each: _spelt_out(each, labels) for each in expressions if each not in columns
    } | labels
    shown = {name: " ".join(labels.get(name, "").split()) or name for name in used}
    uses = Counter(shown.values())
    return {
        name: label if uses[label] == 1 else f"{label} ({name})"
        for name, label in shown.items()
        if label != name
    }


def _columns_in_use(sample: Sample) -> list[str]:
    names = [sample.outcome_name, sample.treatment, *(each.name for each in sample.covariates)]
    names += sample.groupings
    if sample.domains:
        names += [*sample.domains.by, sample.domains.subset]
    return list(dict.fromkeys(filter(None, names)))


def _spelt_out(expression: str, labels: Mapping[str, str]) -> str:
    """Return an expression with labels for the columns in it.

    >>> _spelt_out("I(wt > 5)", {"wt": "Weight"}), _spelt_out("sex == 'sex'", {"sex": "Sex"})
    ('Weight > 5', "Sex == 'sex'")
    """
    spelt = _NAME.sub(lambda name: labels.get(name["quoted"] or name["word"], name[0]), expression)
    wrapped = spelt != expression and re.fullmatch(r"I\([^()]*\)", expression)
    return spelt[2:-1] if wrapped else spelt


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
        by = tuple(labels.get(name, name) for name in domains.by)
        domains = replace(domains, by=by, subset=labels.get(domains.subset, domains.subset))
    shown = replace(
        sample,
        categories=sample.categories and replace(sample.categories, levels=unpadded(sample.levels)),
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
