"""Table 1 of a report: who is in each group, before and after weighting."""

import math

import pandas as pd

from bayes_dr.core.text import capital, count, series
from bayes_dr.diagnostics import frames
from bayes_dr.diagnostics.checks import LARGEST_DIFFERENCE
from bayes_dr.diagnostics.models import Models
from bayes_dr.results import text
from bayes_dr.results.blocks import Table

_MOST_NAMED = 5


def table_one(models: Models, baseline: pd.DataFrame, balance: pd.DataFrame) -> Table:
    """Lay out `baseline`, a column for each group, with the differences that `balance` has."""
    sample, sizes = models.sample, baseline.groupby("group", sort=False)["rows"].first()
    names = [
        f"{sample.treatment} = {label}"
        if sample.treatment and j < len(sample.labels)
        else capital(label)
        for j, label in enumerate(sizes.index)
    ]
    stages = ["before", "after"] if len(balance) else ["before"]
    two = len(sample.labels) == 2
    gaps = frames.widest_gaps(balance, signed=two)
    gap = ["SMD" if two else "Largest SMD"] if len(balance) else []
    header = ["Mean (SD), or share", *(names + gap) * len(stages)]
    counts = [f"{size:,}" if size else "" for size in sizes]
    rows = [["Rows", *counts, *[""] * (len(header) - 1 - len(counts))]]
    for name, groups in baseline.groupby("covariate", sort=False):
        spread, cells = groups["sd_before"].max(), [str(name)]
        for stage in stages:
            pairs = zip(groups[f"mean_{stage}"], groups[f"sd_{stage}"], strict=True)
            cells += [_cell(mean, sd, spread) for mean, sd in pairs]
            cells += [text.fixed(gaps[f"between_smd_{stage}"][name], 2) for _ in gap]
        rows.append(cells)
    width = len(names) + len(gap)
    spans = [("", 1), ("Before weighting", width), ("After weighting", width)] if gap else []
    return Table(header, rows, spans=spans)


def verdict(models: Models, balance: pd.DataFrame) -> str:
    """Say whether weighting made the groups alike, by the differences as the table rounds them."""
    gaps = frames.widest_gaps(balance, signed=False).round(2)
    before, after = gaps["between_smd_before"], gaps["between_smd_after"]
    groups = "arms" if models.sample.treatment else "groups"
    said = [
        f"Before weighting, the SMD is above {LARGEST_DIFFERENCE} for "
        f"{(before > LARGEST_DIFFERENCE).sum() or 'none'} of {count(len(gaps), 'characteristic')}."
    ]
    left = after[after > LARGEST_DIFFERENCE].sort_values(ascending=False)
    if left.empty:
        said.append(
            f"After weighting, the {groups} are well balanced on these characteristics: the "
            f"largest SMD is {after.max():.2f}."
        )
    else:
        named = [f"{name} ({gap:.2f})" for name, gap in left.iloc[:_MOST_NAMED].items()]
        if more := len(left) - len(named):
            named.append(f"{more} more")
        said.append(f"After weighting, the {groups} still differ in {series(named)}.")
    if not (models.traits.uses_outcome or models.traits.uses_propensity):
        said.append("The estimate is not adjusted, so the differences before weighting bear on it.")
    elif len(left) and models.traits.uses_outcome:
        said.append("The estimate relies on its model of the outcome to allow for that.")
    elif len(left):
        said.append("That may bias the estimate.")
    return " ".join(said)


def _cell(mean: float, sd: float, spread: float) -> str:
    """Format a share, or a mean and SD to one place unless the covariate's `spread` is small.

    >>> _cell(0.4574, math.nan, math.nan), _cell(42.79, 11.79, 12.2), _cell(0.0312, 0.02, 0.02)
    ('45.7%', '42.8 (11.8)', '0.031 (0.020)')
    """
    if math.isnan(spread):
        return f"{mean:z.1%}"
    places = 1 if not spread > 0 else max(1 - math.floor(math.log10(spread)), int(spread < 1000))
    return text.fixed(mean, places) + ("" if math.isnan(sd) else f" ({text.fixed(sd, places)})")
