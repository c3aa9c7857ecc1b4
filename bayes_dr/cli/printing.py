"""What the commands print besides their tables: JSON on stdout, and warnings on stderr."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from bayes_dr.cli.wording import with_flags
from bayes_dr.core.findings import Finding

if TYPE_CHECKING:
    import pandas as pd


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return rows fit for JSON, which has no NaN or infinity, with every digit kept."""
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]


def warn(warnings: Iterable[str]) -> None:
    """Print warnings on stderr."""
    for warning in warnings:
        click.echo(f"Warning: {with_flags(warning)}", err=True)


def finding_records(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Return findings fit for JSON."""
    return [{"code": x.code, "severity": x.severity, "text": x.text} for x in findings]
