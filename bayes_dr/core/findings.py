"""What a fit has to tell the user. Code goes by a finding's `code`, and never reads its text."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Finding:
    """One thing that was found in the input or the fit, or was done to it.

    Attributes
    ----------
    code : str
        The kind of finding, such as ``"poor-overlap"``. It stays the same between releases.
    severity : {"warning", "note"}
        A warning is a reason to doubt the answer, and a note a fact that casts no doubt on it.
    text : str
        The finding in words, which may change between releases.
    values : dict
        What the text is about, by name, such as a ``"column"``.
    """

    code: str
    severity: Literal["warning", "note"]
    text: str
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return self.text


def warning(code: str, text: str, **values: Any) -> Finding:
    """Return a reason to doubt the answer."""
    return Finding(code, "warning", text, values)


def note(code: str, text: str, **values: Any) -> Finding:
    """Return a fact that casts no doubt on the answer."""
    return Finding(code, "note", text, values)


class Findings(list[Finding]):
    """Findings in the order in which they are made."""

    def warn(self, code: str, *texts: str, **values: Any) -> None:
        """Add a warning for each of these texts."""
        self.extend(warning(code, text, **values) for text in texts)

    def note(self, code: str, *texts: str, **values: Any) -> None:
        """Add a note for each of these texts."""
        self.extend(note(code, text, **values) for text in texts)


def prefixed(finding: Finding, words: str) -> Finding:
    """Return a finding with words that say where it was made."""
    return replace(finding, text=f"{words}: {finding.text}")


def distinct(*groups: Iterable[Finding]) -> tuple[Finding, ...]:
    """Return all these findings, each once."""
    return tuple(dict.fromkeys(finding for group in groups for finding in group))


def texts(findings: Iterable[Finding], severity: str = "warning") -> tuple[str, ...]:
    """Return the warnings, or the notes, as text."""
    return tuple(dict.fromkeys(each.text for each in findings if each.severity == severity))


class Reported:
    """A record with `findings`, which it also gives as text."""

    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the answer."""
        return texts(self.findings, "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """The facts that cast no doubt on it."""
        return texts(self.findings, "note")


def across_tables(tables: Sequence[Sequence[Finding]]) -> list[Finding]:
    """Return the findings in the first imputed table, and each other kind of warning once.

    >>> odd, failed = warning("odd", "3 rows are odd."), warning("failed", "It failed.")
    >>> texts(across_tables([[odd], [warning("odd", "4 rows are odd."), failed]]))
    ('3 rows are odd.', 'In 1 of the 2 imputed tables: It failed.')
    """
    kinds = [{_kind(x): x for x in table if x.severity == "warning"} for table in tables]
    counts = Counter(kind for table in kinds for kind in table)
    later: dict[tuple, Finding] = {}
    for table in kinds[1:]:
        for kind, finding in table.items():
            if kind not in kinds[0]:
                where = f"In {counts[kind]} of the {len(tables)} imputed tables"
                later.setdefault(kind, prefixed(finding, where))
    return [*distinct(tables[0]), *later.values()]


def across_levels(levels: Sequence[str], each: Sequence[Sequence[Finding]]) -> list[Finding]:
    """Return the findings that all levels of an outcome have, and each other kind once.

    >>> odd, failed = warning("odd", "3 rows are odd."), warning("failed", "It failed.")
    >>> texts(across_levels("ab", [[odd], [odd, failed]]))
    ('3 rows are odd.', "For the level 'b': It failed.")
    """
    common = [finding for finding in each[0] if all(finding in own for own in each)]
    kinds: dict[tuple, dict[str, list[Finding]]] = {}
    for level, own in zip(levels, each, strict=True):
        for finding in (x for x in own if x not in common):
            kind = finding.severity, *_kind(finding)
            kinds.setdefault(kind, {}).setdefault(level, []).append(finding)
    others = []
    for by_level in kinds.values():
        first, *rest = by_level
        where = f"For the level {first!r}"
        if rest:
            where += f" (with findings of this kind for {', '.join(map(repr, rest))} too)"
        for finding in by_level[first]:
            values = {**finding.values, "levels": tuple(by_level)}
            others.append(prefixed(replace(finding, values=values), where))
    return [*common, *others]


def _kind(finding: Finding) -> tuple:
    """Return what findings share if they differ only in their numbers."""
    return finding.code, *(value for value in finding.values.values() if isinstance(value, str))
