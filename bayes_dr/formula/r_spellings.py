"""What to write in a formula in place of R's spellings."""

import re

import numpy as np

from bayes_dr.errors import InputError

_FUNCTIONS = {
    name: cure
    for names, cure in {
        "factor as.factor ordered as.ordered as.character": "C(x)",
        "relevel": "C(x, Treatment('level'))",
        "as.numeric as.double as.integer": "I(x.astype(float))",
        "as.logical": "I(x != 0)",
        "is.na": "x.isna()",
        "ifelse if_else": "np.where(x > 0, a, b)",
        "ns rcs s": "cr(x, df=4, constraints='center')",
        "cut": "C(np.digitize(x, [10, 20], right=True))",
        "interaction": "a:b",
        "pmin": "np.minimum(a, b)",
        "pmax": "np.maximum(a, b)",
        "sd": "x.std()",
        "ceiling": "np.ceil(x)",
        "c": "a list such as [1, 2], and x.isin([1, 2]) for %in%",
    }.items()
    for name in names.split()
}
_SYMBOLS = {
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"\w\$\w": "Name a column alone, without its table and $.",
    r"::": "Write bs(x, df=5) or cr(x, df=4) for a spline, without a package and ::.",
    r"&&|\|\|": "Write (a > 0) & (b > 0) for 'and', and | for 'or', inside I().",
    r"!(?!=)": "Write I(~a) for 'not'.",
    r"%in%": "For membership, write x.isin([1, 2]).",
    r"%%|%/%": "Write I(x % 2) for a remainder, and I(x // 2) for a whole quotient.",
}
CENSORING_CURE = (
    "Write the outcome as 'Surv(time, status) ~ ...', with a status of 0 for censored, and give "
    "the `horizon` by which the risk is wanted."
)


def refuse_function(name: str) -> None:
    """Raise if this is a function of R's that is spelt otherwise here, or is not supported."""
    if name.casefold() in ("surv", "hist", "cens"):
        raise InputError(f"The formula cannot call {name}() there. {CENSORING_CURE}")
    if name in _FUNCTIONS:
        raise InputError(f"The formula calls {name}(), which is R's. Write {_FUNCTIONS[name]}.")


def in_numpy(name: str) -> str:
    """Return a sentence that offers NumPy's function of this name, or nothing."""
    return f"Write np.{name}()." if name in np.__all__ else ""


def hint(text: str) -> str:
    """Return a sentence on the first of R's symbols in a formula that failed, or nothing."""
    return next((cure for pattern, cure in _SYMBOLS.items() if re.search(pattern, text)), "")
