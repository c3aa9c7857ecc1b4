"""The container of draws under ArviZ 0. Importing this module imports ArviZ."""

from typing import Any

import arviz


class InferenceData(arviz.InferenceData):
    """ArviZ's own, whose exports would fail on the coordinate ``set``. They get it as data."""

    def _plain(self) -> Any:
        return arviz.InferenceData(**{name: group.reset_coords() for name, group in self.items()})

    def to_dataframe(self, *arguments: Any, **keywords: Any) -> Any:
        """Return ArviZ's wide table."""
        return self._plain().to_dataframe(*arguments, **keywords)

    def to_dict(self, *arguments: Any, **keywords: Any) -> Any:
        """Return ArviZ's nested dictionary, which `to_json` writes."""
        return self._plain().to_dict(*arguments, **keywords)
