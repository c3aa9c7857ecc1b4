"""Add to the Markdown what only the site shows: outputs, menus, docstrings and --help."""

import inspect
import os
import re
from pathlib import Path

import click

import bayes_dr
from bayes_dr.cli import main
from docs.extensions import examples


def setup(app):
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _close_parameters, priority=400)  # before Napoleon


def _complete(app, name, source):
    page, text = Path(app.env.doc2path(name)), source[0]
    if examples.code(page):
        outputs = iter(examples.outputs(page))
        text = examples.BLOCK.sub(lambda block: block[0] + _shown(page, next(outputs)), text)
    if page.stem == "index":
        text += _menu(text, top=name == "index")
    for marker, generated in {"<!-- docstrings -->": _docstrings, "<!-- help -->": _help}.items():
        if marker in text:
            text = text.replace(marker, generated())
    source[0] = text


def _shown(page, output):
    folder = Path(os.path.relpath(examples.folder(page), page.parent)).as_posix()
    printed = output.printed.rstrip()
    parts = [f"````{{code-block}} text\n:class: output\n\n{printed}\n````"] if printed else []
    parts += [f"![The plot that this code draws]({folder}/{name})" for name in output.pictures]
    parts += [f"The page that this writes: [{name}]({folder}/{name})" for name in output.reports]
    return "".join(f"\n{part}\n" for part in parts)


def _menu(text, *, top):
    """List the pages that an index links to in its own folder, and from the top one the parts."""
    pattern = r"\]\(((?:[\w-]+/index|[\w-]+))\.md[)#]" if top else r"\]\(([\w-]+)\.md[)#]"
    pages = "\n".join(dict.fromkeys(re.findall(pattern, text)))
    return f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def _docstrings():
    functions, classes = [], []
    for name in bayes_dr.__all__:
        value = getattr(bayes_dr, name)
        if not inspect.isclass(value):
            functions.append(f".. autofunction:: bayes_dr.{name}")
            continue
        made_by_user = name in ("Method", "Population", "Prior")
        signature = "" if made_by_user else "()"  # the other constructors are internal
        members = ":members:"
        if value.__base__.__module__.startswith("bayes_dr"):
            members += "\n   :inherited-members:"
        classes.append(f".. autoclass:: bayes_dr.{name}{signature}\n   {members}")
    return "\n".join(
        f"## {title}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"
        for title, entries in {"Functions": functions, "Classes": classes}.items()
    )


def _help():
    top = click.Context(main, info_name="bayes-dr", terminal_width=86)
    sections = [f"```text\n{top.get_help()}\n```\n"]
    for name, command in main.commands.items():
        shown = click.Context(command, top, name).get_help()
        sections.append(f"## bayes-dr {name}\n\n```text\n{shown}\n```\n")
    return "\n".join(sections)


def _close_parameters(app, what, name, value, options, lines):
    """Put a heading over a sentence that follows the parameters, so that it is not read as one."""
    section = ""
    for number, line in enumerate(lines):
        if set(line) == {"-"}:
            section = lines[number - 1]
        elif section == "Parameters" and line[:1].isupper() and " " in line:
            lines[number:number] = ["Notes", "-----"]
            return
