"""Which expressions may be computed for new rows.

A saved fit's formula is someone else's text, so only what is listed here is run. All of it is free
of side effects, and gives each row a value that no other new row can change.
"""

import ast
from dataclasses import replace

import numpy as np

from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import Atom


def _words(text: str, prefix: str = "") -> set[str]:
    return {prefix + word for word in text.split()}


_STATEFUL = _words("bs cc cr cs poly center scale standardize")
_SUMMARIES = _words("mean median std var min max sum quantile")
_SUMMARY_FUNCTIONS = _words("min max sum len") | {
    f"np.{prefix}{name}" for prefix in ("", "nan") for name in (*_SUMMARIES, "percentile")
}
_FUNCTIONS = (
    _words("I C log log2 log10 exp exp2 exp10 abs round Treatment Poly Sum Helmert Diff")
    | _words("treatment SAS sum helmert diff poly custom", "contr.")
    | _words("where select clip round around digitize interp isin nan_to_num", "np.")
    | {f"np.{name}" for name, f in vars(np).items() if isinstance(f, np.ufunc) and not f.signature}
)
_VALUES = _words("int float str bool np.pi np.e np.inf np.nan np.float64 np.float32 np.int64")
_METHODS = _words(
    "abs astype between clip round isin isna notna isnull notnull fillna where mask map replace "
    "eq ne lt le gt ge add sub mul div truediv floordiv mod pow to_numpy total_seconds day_name "
    "month_name strftime lower upper strip startswith endswith contains match fullmatch slice len"
)
_ATTRIBUTES = _words(
    "str dt codes values year quarter month day days hour minute second dayofweek weekday "
    "day_of_week dayofyear day_of_year"
)
_LOOKUPS = _words("isin map replace digitize interp C")  # of the first argument, in the others
_OPTIONS = _words("axis out method limit inplace")
_SYNTAX = tuple(
    getattr(ast, name)
    for name in _words(
        "BinOp UnaryOp Compare List Tuple Set Dict Slice Add Sub Mult Div FloorDiv Mod Pow BitAnd "
        "BitOr BitXor UAdd USub Invert Eq NotEq Lt LtE Gt GtE Load"
    )
)


def pinned(atom: Atom, n: int) -> Atom:
    """Return a factor whose summaries, such as ``x.mean()``, read only the first `n` rows.

    Raise if it is made of anything that is not listed.
    """
    if atom.code is None:
        return atom
    tree, summarised = ast.parse(atom.code, mode="eval").body, set[ast.Name]()

    def varies(*nodes: ast.AST, inside_summaries: bool = False) -> bool:
        names = {x for node in nodes for x in ast.walk(node) if isinstance(x, ast.Name)}
        names -= set() if inside_summaries else summarised
        return any(name.id in atom.placeholders for name in names)

    def check(*nodes: ast.AST) -> None:
        for node in nodes:
            if not allowed(node):
                raise InputError(
                    f"The term {atom.text[:200]!r} cannot be computed for new rows: it may depend "
                    "on other rows, or is not made of arithmetic and the usual transformations "
                    "alone. Add its values to both tables as a column, and fit again with that."
                )

    def allowed(node: ast.AST) -> bool:
        match node:
            case ast.Call():
                return call(node)
            case ast.Constant(value):  # formulaic reads backticks before Python reads the string
                return "`" not in repr(value)
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _FUNCTIONS | _VALUES:
                return True
            case ast.Name(name):
                return name in atom.placeholders
            case ast.Attribute(ast.Name(name), "cat"):  # of a column, whose categories are fixed
                return name in atom.placeholders
            case ast.Attribute(owner, name):
                return name in _ATTRIBUTES and allowed(owner)
            case ast.Subscript(ast.Attribute(_, "str") as text, part):
                return allowed(text) and allowed(part)
            case ast.BinOp(left, ast.Pow(), right) if not varies(node, inside_summaries=True):
                return all(len(ast.unparse(x)) <= 4 and allowed(x) for x in (left, right))
        check(*ast.iter_child_nodes(node))
        return isinstance(node, _SYNTAX)

    def call(node: ast.Call) -> bool:
        name, arguments = ast.unparse(node.func), [*node.args]
        known = name in _FUNCTIONS | _STATEFUL | _SUMMARY_FUNCTIONS
        summary = name in _SUMMARY_FUNCTIONS and (name.startswith("np.") or len(arguments) == 1)
        if not known and isinstance(node.func, ast.Attribute):
            name, arguments = node.func.attr, [node.func.value, *arguments]
            known, summary = name in _METHODS | _SUMMARIES, name in _SUMMARIES
        arguments += [keyword.value for keyword in node.keywords]
        check(*arguments)
        if summary:
            summarised.update(x for x in ast.walk(node) if isinstance(x, ast.Name))
        return (
            known
            and all(k.arg and k.arg[0] != "_" and k.arg not in _OPTIONS for k in node.keywords)
            and not (name.removeprefix("np.") in _LOOKUPS | _STATEFUL and varies(*arguments[1:]))
            # formulaic pastes the text of such a call between double quotes, and runs the result.
            and not (name in _STATEFUL and '"' in ast.unparse(node))
        )

    check(tree)
    for column in summarised:
        if column.id in atom.placeholders:
            column.id += f".iloc[:{n}]"
    return replace(atom, code=ast.unparse(tree)) if summarised else atom
