"""Which arm each row is in, and any known probability of that."""

import numpy as np

from bayes_dr.core.design import Arms
from bayes_dr.data.survey import positive
from bayes_dr.errors import InputError
from bayes_dr.io import limits
from bayes_dr.io.codes import suspect_levels
from bayes_dr.io.columns import TRUTH, Column, as_factor, label, listing
from bayes_dr.io.table import Table


def read_arms(table: Table, column: Column, treated: object, reference: object) -> Arms:
    """Return the arms of a column without gaps, and note which is compared with which."""
    boolean = column.name in table.names and table.series(column.name).dtype.kind == "b"
    arms = code_arms(column, treated, reference, boolean=boolean)
    if len(arms.labels) > 2:
        table.findings.note(
            "reference-arm", f"The reference arm is {arms.name} = {arms.labels[0]}."
        )
    elif arms.labels != ("0", "1"):
        table.findings.note("treated-level", f"Treated means {arms.name} = {arms.labels[1]}.")
    return arms


def read_known(table: Table, name: str, rows: np.ndarray, arms: Arms | None) -> np.ndarray:
    """Return these rows of a column of probabilities."""
    if arms and len(arms.labels) > 2:
        raise InputError(
            f"`known_propensity` needs two arms, but {arms.name!r} has {listing(arms.labels)}. "
            "Give a `propensity` model instead."
        )
    values = positive(table, name, "known_propensity", rows)
    if values.max() >= 1:
        raise InputError(
            f"Column {name!r} (known_propensity) must lie strictly between 0 and 1, but is 1 or "
            f"more in {(values >= 1).sum():,} rows. Give probabilities, not percentages or weights."
        )
    return values


def code_arms(column: Column, treated: object, reference: object, *, boolean: bool) -> Arms:
    """Code a column without gaps. `boolean` says that its 0 and 1 were False and True.

    Values that probably mean missing come last, so that none is the reference by default.
    """
    name = column.name
    distinct = len(column.levels) or len(np.unique(column.values))
    if distinct > limits.ARMS or (distinct > 2 and distinct > len(column.values) / 2):
        raise InputError(
            f"The treatment {name!r} has {distinct:,} different values, so it looks continuous. "
            f"Effects compare arms, {limits.ARMS} at most: cut it into a few groups first."
        )
    factor = column if column.levels else as_factor(name, column.values)
    levels, codes = (
        ["False", "True"] if boolean and distinct == 2 else [*factor.levels],
        factor.values,
    )
    folded = [level.strip().casefold() for level in levels]
    if set(folded) <= TRUTH.keys():  # "Yes" and "yes" are one arm
        truth = [TRUTH[word] for word in folded]
        codes = np.array(truth)[codes]
        levels = [levels[truth.index(value)] for value in sorted(set(truth))]
    elif len(set(folded)) < len(folded):
        raise InputError(
            f"The treatment {name!r} has values that differ only in letter case or spaces: "
            f"{listing(levels, limits.ARMS)}. Spell each arm one way."
        )
    if len(levels) < 2:
        raise InputError(
            f"The treatment {name!r} is {levels[0]!r} in every row, so there is nothing to "
            "compare. Include rows from another arm."
        )
    suspects = suspect_levels(column)
    usual = sorted(range(len(levels)), key=lambda i: levels[i] in suspects)
    if column.codes:  # value labels: the codes behind them can name an arm too
        named = {label(column.codes[level]): level for level in column.levels}
        treated, reference = (
            x if x is None or x in column.levels else named.get(label(x), x)
            for x in (treated, reference)
        )
        if treated is None and reference is None and {*named} == {"0", "1"} and not suspects:
            reference = named["0"]
    first = [usual[i] for i in _leading(name, [levels[i] for i in usual], treated, reference)]
    order = [*first, *(i for i in usual if i not in first)]
    return Arms(name, np.argsort(order)[codes], tuple(levels[i].strip() for i in order))


def meaning(value: object) -> str:
    """Return a spelling that is the same for 1, 1.0, "1", True and "Yes"."""
    text = label(value).strip().casefold()
    try:
        return label(float(TRUTH.get(text, text)))
    except ValueError:
        return text


def _leading(name: str, levels: list[str], treated: object, reference: object) -> list[int]:
    """Return the reference arm, and then the treated one if it is named."""
    meanings = [meaning(level) for level in levels]

    def find(value: object, argument: str) -> int:
        if label(value) in levels:
            return levels.index(label(value))
        if meaning(value) not in meanings:
            raise InputError(
                f"{argument}={value!r} is not a value of {name!r}. "
                f"Choose from {listing(levels, limits.ARMS)}."
            )
        return meanings.index(meaning(value))

    chosen = [] if treated is None else [find(treated, "treated")]
    if reference is not None:
        if [find(reference, "reference")] == chosen:
            raise InputError(f"`treated` and `reference` name the same arm of {name!r}. Give one.")
        return [find(reference, "reference"), *chosen]
    if chosen or len(levels) > 2:
        return [int(chosen == [0]), *chosen]
    if set(meanings) != {"0", "1"}:
        raise InputError(
            f"The treatment {name!r} has the values {listing(levels)}. Say which is the treated "
            f"one, as in treated={levels[1]!r} (--treated on the command line)."
        )
    return [meanings.index("0")]
