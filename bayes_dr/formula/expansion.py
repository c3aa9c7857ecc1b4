"""What the operators of a formula do to its terms: too many of them, or some that vanish."""

from collections.abc import Callable, Mapping
from typing import Any

from formulaic.parser.types import ASTNode

from bayes_dr.errors import InputError
from bayes_dr.io import limits

_POWERS = ("**", "^")


def _operations(root: Any) -> list[ASTNode]:
    """Return the operations of a parsed formula, each after those inside it."""
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    return [node for node in reversed(nodes) if isinstance(node, ASTNode)]


def check_size(root: Any, dot: int, text: str) -> None:
    """Refuse a formula whose expansion would itself take long, without expanding it."""
    sizes: dict[int, int] = {}
    for node in _operations(root):
        parts = [sizes.get(id(argument), 1) for argument in node.args]
        symbol = node.operator.symbol
        if symbol in _POWERS:
            power = str([*node.args][1])
            size = max(parts[0], 2) ** min(int(power), 64) if power.isdecimal() else 1
        elif symbol in ("*", ":"):
            size = parts[0] * parts[1] + (sum(parts) if symbol == "*" else 0)
        else:
            size = dot if symbol == "." else sum(parts)
        if size > limits.FORMULA_PRODUCTS:
            raise InputError(
                f"The formula {text[:200]!r} expands to more than {limits.FORMULA_PRODUCTS:,} "
                "products. Use fewer interactions, or a lower power."
            )
        sizes[id(node)] = size


def reads_as_written(root: Any) -> bool:
    """Return whether a formula has only sums and products, and so shows its terms."""
    return all(
        node.operator.symbol in ("+", "*", ":") or [*map(str, node.args)][-1:] == ["1"]
        for node in _operations(root)
    )


def vanishing(
    root: Any, context: Mapping[str, Any], shown: Callable[[Any], str], undotted: set[str]
) -> list[str]:
    """Raise if an operator does nothing, and return a warning for each that loses a square.

    `shown` spells a factor, and raises if it names no column. `undotted` are the factors that a
    dot leaves out, which it does no harm to subtract from one.
    """
    results: dict[int, Any] = {}
    dotted: set[int] = set()
    warnings = []
    for node in _operations(root):
        symbol = node.operator.symbol
        parts = [results[id(a)] if isinstance(a, ASTNode) else a.to_terms() for a in node.args]
        results[id(node)] = node.operator.to_terms(*parts, context=context)
        if symbol == "." or any(id(argument) in dotted for argument in node.args):
            dotted.add(id(node))
        if symbol in ("+", "."):
            continue
        sides = [[term for term in part if str(term) != "1"] for part in parts]
        if symbol == "-":
            present = set(sides[0] if len(sides) == 2 else ())
            for term in sides[-1]:
                spare = id(node) in dotted and any(f.expr in undotted for f in term.factors)
                if term not in present and not spare:
                    raise InputError(
                        f"The formula subtracts {':'.join(map(shown, term.factors))!r}, which is "
                        "not among the terms before the minus. Spell it as it is there, or leave "
                        "it out. Put arithmetic inside I(), as in I(a - b)."
                    )
        elif id(node) in dotted:
            continue
        elif symbol in _POWERS and len(sides[0]) == 1 and sides[1]:
            base = " * ".join(map(shown, sides[0][0].factors))
            base = f"({base})" if len(sides[0][0].factors) > 1 else base
            raise InputError(_no_power(f"{base}{symbol}{sides[1][0]}", base, sides[1][0]))
        elif symbol not in _POWERS and len(sides) == 2 and 1 in map(len, sides):
            left, right = ({f for term in side for f in term.factors} for side in sides)
            for name in sorted(map(shown, left & right)):
                text = _no_power(f"{name}{symbol.replace('in', ' %in% ')}{name}", name, 2)
                if len(sides[0]) == len(sides[1]):
                    raise InputError(text)
                warnings.append(text)
    return warnings


def _no_power(written: str, base: str, power: object) -> str:
    return (
        f"In a formula, {written} is an interaction of {base} with itself, which adds no term. "
        f"For the power, write I({base}**{power}); otherwise leave out the repeat."
    )
