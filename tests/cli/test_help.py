"""What ``--help`` shows."""

import re
import shlex

import click
import pytest
from click.testing import CliRunner

from bayes_dr.cli import main
from bayes_dr.options.methods import ALIASES, METHODS


def help_of(name):
    return CliRunner().invoke(main, [name, "--help"]).output


@pytest.mark.parametrize("name", main.commands)
def test_each_command_has_an_example_that_it_accepts(name):
    examples = re.findall(rf"^  bayes-dr {name} (.*)", help_of(name).replace("\\\n", ""), re.M)
    assert examples
    for example in examples:
        main.commands[name].make_context(name, shlex.split(example))


@pytest.mark.parametrize("name", main.commands)
def test_each_flag_is_shown_once_and_explained(name):
    flags = [each for each in main.commands[name].params if isinstance(each, click.Option)]
    shown = re.findall(r"^  (--[\w-]+)", help_of(name), re.M)
    assert sorted(shown) == sorted(flag.opts[0] for flag in flags)
    assert [flag.name for flag in flags if (flag.help or "[").startswith("[")] == []


def test_flags_are_under_their_topics_and_methods_have_a_line_each():
    sections = {part.partition(":")[0]: part for part in help_of("effect").split("\n\n")}
    assert "--strata" in sections["Survey design"] and "--outcome " in sections["Options"]
    named = re.findall(r"^  (\S+?)(?:, (\S+))?  +\w", sections["Methods (DR"], re.M)
    assert {name for pair in named for name in pair} - {""} == {*METHODS, *ALIASES}
