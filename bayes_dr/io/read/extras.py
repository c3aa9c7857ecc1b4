"""The libraries of the ``files`` extra, imported when a format needs one."""

from importlib import import_module
from typing import Any

from bayes_dr.errors import InputError


def library(name: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"This format needs {name.partition('.')[0]}. Run: pip install 'bayes-dr[files]'"
        ) from None
