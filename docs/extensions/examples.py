"""Run a page's Python, and keep what it printed, drew and reported.

The tests and the site share these results, so that neither runs what the other has.
"""

import hashlib
import io
import json
import re
import shutil
import sys
from contextlib import chdir
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


class Output(NamedTuple):
    """What one block of code left. The files are in the page's `folder`."""

    printed: str
    pictures: list[str]
    reports: list[str]


def code(page: Path) -> list[str]:
    """Return the blocks that are marked `python`. One that is marked `py` is only shown."""
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def folder(page: Path) -> Path:
    """Return where a page's results are kept."""
    return ROOT / "build" / "examples" / page.relative_to(ROOT).with_suffix("")


def outputs(page: Path) -> list[Output]:
    """Return each block's output: as it was kept, unless the code or the package has changed."""
    record = folder(page) / "outputs.json"
    kept = json.loads(record.read_text(encoding="utf-8")) if record.exists() else {}
    if kept.get("key") == _key(page):
        return [Output(*each) for each in kept["outputs"]]
    return run(page)


def run(page: Path) -> list[Output]:
    """Run the blocks in one namespace and an empty directory, and keep their outputs."""
    import matplotlib.pyplot as plt
    import pandas as pd

    target, results = folder(page), []
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    namespace = {"__name__": "__main__"}
    plt.switch_backend("agg")
    plt.close("all")
    wide = pd.option_context("display.width", 100, "display.max_columns", None)
    with TemporaryDirectory() as scratch, chdir(scratch), wide:
        for number, block in enumerate(code(page)):
            printed, pictures, reports = io.StringIO(), [], []
            namespace["print"] = partial(print, file=printed)  # which leaves out progress bars
            exec(compile(block, f"{page.name}, block {number + 1}", "exec"), namespace)
            for figure in map(plt.figure, plt.get_fignums()):
                pictures.append(f"{page.stem}-{number}-{len(pictures)}.png")
                figure.savefig(target / pictures[-1], dpi=110)
                plt.close(figure)
            for report in sorted(Path().glob("*.html")):
                reports.append(report.name)
                shutil.move(report, target / report.name)
            results.append(Output(printed.getvalue(), pictures, reports))
    record = json.dumps({"key": _key(page), "outputs": results})
    (target / "outputs.json").write_text(record, encoding="utf-8")
    return results


def _key(page: Path) -> str:
    return hashlib.sha256(repr((code(page), sys.prefix, _package())).encode()).hexdigest()


@cache
def _package() -> str:
    files = sorted(x for x in (ROOT / "bayes_dr").rglob("*") if x.suffix in (".py", ".html"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
