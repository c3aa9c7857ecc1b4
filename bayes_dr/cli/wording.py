"""The library's messages in the words of the command line: flags in place of arguments."""

import ast
import re
import shlex
from collections.abc import Mapping

import click

from bayes_dr.options.methods import METHODS

_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|\{{[^{{}}]*\}}|\([^()]*\)|True|False|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_MENTION = re.compile(
    r"Prior\('(?P<prior>\w+)'(?:, )?(?P<parameters>[^()]*)\)"
    rf"|{_QUOTED}|[\w-]+\([^()]*\)"  # the user's own text, and a method with its options, stay
    rf"|(?<![\w-])(?P<key>[a-z_]+)=(?P<value>{_VALUE})"
    r"|`(?P<name>[a-z_]+)`|(?<![\w./\\-])(?P<bare>[a-z]+_[a-z_]+)(?![\w/\\=]|\.\w)"
)
_ONLY_FOR_PYTHON = re.compile(
    r" \(--[\w-]+ on the command line\)|(?<=give )bayes_dr\.read (an? |its (?=`))?"
    r"|methods=\[[^\]]*\] or "
)


def with_flags(message: str, command: click.Command | None = None) -> str:
    """Return a message that names the flags of a command, by default the one that is running.

    >>> from bayes_dr.cli.fitting import mean
    >>> with_flags("Raise `draws`, or give na_values=[-99, 'not known'].", mean)
    "Raise --draws, or give --na-values -99 'not known'."
    """
    flags = _flags(command or click.get_current_context().command)

    def reworded(mention: re.Match[str]) -> str:
        if mention["prior"]:
            return f"'{mention['prior']}({mention['parameters']})'"
        if mention["key"]:
            return _setting(mention["key"], mention["value"], flags) or mention[0]
        return flags.get(mention["name"] or mention["bare"], mention[0])

    return _MENTION.sub(reworded, _ONLY_FOR_PYTHON.sub("", message))


def _flags(command: click.Command) -> dict[str, str]:
    flags = {
        str(each.name): each.opts[0] if isinstance(each, click.Option) else each.human_readable_name
        for each in command.params
    }
    aliases = {"data": "file", "method": "methods", "seed": "random_seed"}
    return {key: flags[name] for key, name in aliases.items() if name in flags} | flags


def _setting(key: str, text: str, flags: Mapping[str, str]) -> str | None:
    """Return how ``key=text`` is typed as a flag, if it can be."""
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return f"{flags[key]} {text}" if key in flags else None
    if key not in flags:
        of_a_method = "method" in flags and any(key in each.options for each in METHODS.values())
        return f"{flags['method']} 'NAME({key}={value})'" if of_a_method else None
    if isinstance(value, bool):
        return flags[key] if value else flags[key].replace("--", "--no-", 1)
    return f"{flags[key]} {shlex.join(_words(value))}"


def _words(value: object) -> list[str]:
    if isinstance(value, dict):
        return [f"{name}={word}" for name, listed in value.items() for word in _words(listed)]
    return [*map(str, value)] if isinstance(value, list | tuple) else [str(value)]
