"""How the work of a fit is shared among the tables that fill a sample's gaps.

The first table gets an ordinary fit, which the diagnostics describe. The others get only the draws
that they are to give the mixture.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings

_FEWEST_DRAWS = 100  # in a table, whose spread is measured and adjusted
_FEWEST_RESAMPLES = 50


class TableCache(Cache):
    """The models fitted to one table. `learnt` holds what the first leaves for the others."""

    def __init__(self, whole: Cache, position: int, count: int) -> None:
        super().__init__(whole.programs)
        self.position, self.count = position, count
        self.learnt: dict[Hashable, Any] = whole.get("learnt from the first table", dict)


def table_settings(settings: Settings, position: int, count: int) -> Settings:
    """Return the settings of the fit to one of `count` tables."""
    if not position:
        return settings
    draws = max(-(-settings.draws // count), -(-_FEWEST_DRAWS // settings.chains), 4)
    return replace(
        settings,
        seed=int(settings.rng(f"table {position}").integers(2**31)),
        draws=min(draws, settings.draws),
        resamples=min(max(-(-settings.resamples // count), _FEWEST_RESAMPLES), settings.resamples),
        progressbar=False,
    )
