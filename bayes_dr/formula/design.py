"""Model matrices: standardised, of full rank, and in an order that the formula's does not affect.

The products are formed here, not by formulaic, so that the size is known before any is computed.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from bayes_dr.core.design import Arms, Design, bars
from bayes_dr.core.findings import Findings
from bayes_dr.core.linear_algebra import independent
from bayes_dr.errors import InputError
from bayes_dr.formula.bars import check_grouping
from bayes_dr.formula.expressions import Block, block
from bayes_dr.formula.formulas import Atom, Formula, Term, spelt_out
from bayes_dr.io import limits
from bayes_dr.io.columns import Column, label, listing, natural

# A column is redundant if the earlier ones leave less than this share of its variance.
COLLINEAR = 1e-11
# Products of a column whose mean is this many SDs from zero lose digits unless it is shifted.
_FAR = 100

Product = tuple[Atom, ...]


@dataclass(frozen=True)
class Built:
    """A design, and what was learnt in building it."""

    design: Design
    columns: frozenset[str]  # of the table, that the kept columns of the design use
    findings: Findings


class Recipe:
    """A formula's columns, with the levels, knots and origins that it finds in some rows."""

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Column],
        rows: np.ndarray,
        arms: Arms | None,
        shift: bool = True,
    ) -> None:
        n, width, self._arms = len(rows), 0, arms
        self._states: dict[Atom, dict[str, Any]] = {atom: {} for atom in formula.atoms}
        self.blocks = blocks = dict[Atom, Block]()
        for atom in sorted(self._states, key=_simplicity):
            bare = arms and atom.code is None and atom.columns == (arms.name,)
            state = self._states[atom]
            blocks[atom] = _arm_block(arms) if arms and bare else block(atom, columns, rows, state)
            width += len(blocks[atom].names)
            limits.check_design(formula.text, n, width)
        products = _products(formula, blocks)
        self.spans_constant = formula.intercept or () in products
        self.products = products = [atoms for atoms in products if atoms]
        width = 1 + sum(math.prod(len(blocks[a].names) for a in atoms) for atoms in products)
        limits.check_design(formula.text, n * (1 + len(arms.labels) if arms else 1), width)

        self._origins, self.notes = _origins(products, blocks, columns, arms) if shift else ({}, [])
        self.layout = [
            (atoms, picks)
            for atoms in products
            for picks in product(*(range(len(blocks[atom].names)) for atom in atoms))
        ]
        self.names = ["Intercept"] + [
            ":".join(part.names[j] for part, j in parts) for parts in self._factors(blocks, columns)
        ]

    def _factors(
        self, blocks: Mapping[Atom, Block], columns: Mapping[str, Column]
    ) -> Iterator[Iterable[tuple[Block, int]]]:
        """Yield the factors of each column but the intercept: a block, and a column of it."""
        shifted = {
            atom: Block((shown,), (columns[atom.columns[0]].values - origin)[None] ** atom.power)
            for atom, (shown, origin) in self._origins.items()
        }
        for atoms, picks in self.layout:
            linear = len(atoms) == 1 and atoms[0].power == 1
            parts = [blocks[a] if linear or a not in shifted else shifted[a] for a in atoms]
            yield zip(parts, picks, strict=True)

    def fill(
        self, blocks: Mapping[Atom, Block], columns: Mapping[str, Column], n: int
    ) -> np.ndarray:
        """Return the products of these blocks in the data's units, (columns, n)."""
        raw = np.ones((len(self.names), n))
        for row, parts in zip(raw[1:], self._factors(blocks, columns), strict=True):
            for part, j in parts:
                row *= part.column(j)
        return raw

    def blocks_of(self, columns: Mapping[str, Column], rows: np.ndarray) -> dict[Atom, Block]:
        """Return the factors of other rows, but for the treatment's: `in_arm` sets that."""
        treatment = self._arms and self._arms.name
        return {
            atom: like
            if treatment in atom.columns
            else block(atom, columns, rows, self._states[atom], like)
            for atom, like in self.blocks.items()
        }

    def in_arm(
        self,
        arm: int,
        blocks: Mapping[Atom, Block],
        columns: Mapping[str, Column],
        rows: np.ndarray,
    ) -> np.ndarray:
        """Return `fill` as it would be if every row were in one arm."""
        arms = self._arms
        assert arms is not None
        actual = columns[arms.name]
        value = actual.values[np.argmax(arms.group == arm)]
        assigned = {**columns, arms.name: replace(actual, values=np.full(len(rows), value))}
        changed = dict(blocks)
        for atom, before in blocks.items():
            if arms.name in atom.columns and atom.code is None:
                changed[atom] = replace(before, values=np.full(len(rows), arm))
            elif arms.name in atom.columns:
                changed[atom] = block(atom, assigned, rows, self._states[atom], like=before)
        return self.fill(changed, columns, len(rows))


def build(
    formula: Formula,
    columns: Mapping[str, Column],
    rows: np.ndarray,
    arms: Arms | None = None,
    *,
    fitted_on: np.ndarray | None = None,
    shift: bool = True,
) -> Built:
    """Return the design of a formula, on columns without gaps.

    A formula that names the treatment gets `by_arm`, and keeps each column that matters under any
    assignment of arms, so that a cell without data is reported rather than assumed away. If only
    the rows `fitted_on` will be fitted, columns that are redundant there are left out as well.
    """
    n = len(rows)
    arms = arms if arms and arms.name in formula.columns else None
    recipe = Recipe(formula, columns, rows, arms, shift)
    names = recipe.names
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = recipe.fill(recipe.blocks, columns, n)
        if not recipe.spans_constant:
            _require_constant(formula, matrix[1:])
        center, scale = _standardise(matrix, names)
    by_arm = []
    for arm in range(len(arms.labels) if arms else 0):
        assert arms is not None
        by_arm.append(recipe.in_arm(arm, recipe.blocks, columns, rows))
        by_arm[-1] -= center[:, None]
        by_arm[-1] /= scale[:, None]
        inside = arms.group == arm
        if not np.allclose(by_arm[-1][:, inside], matrix[:, inside], atol=1e-5):
            raise InputError(
                f"A term of {formula.text!r} depends on other rows' values of {arms.name!r}, so it "
                "is not defined for a row that changes arm. Use center() or a plain product."
            )

    gram = np.asarray(sum(m @ m.T for m in by_arm or [matrix])) / (n * max(len(by_arm), 1))
    keep = _independent(gram)
    if (varying := np.count_nonzero(np.diag(gram))) > max(n, keep.sum()):
        raise InputError(
            f"There are {n:,} rows for the {varying:,} coefficients of {formula.text[:200]!r}, too "
            "few to tell them apart. Use fewer terms, or a few summaries of them."
        )
    findings = Findings()
    findings.warn("term-without-effect", *formula.warnings)
    findings.warn("redundant-terms", *_redundancy(names, keep, np.diag(gram)))
    findings.note("centred-powers", *recipe.notes)
    if fitted_on is not None:
        part = matrix[keep][:, fitted_on]
        keep[keep] = _independent(part @ part.T / part.shape[1])
    kept = {atoms for (atoms, _), kept in zip(recipe.layout, keep[1:], strict=True) if kept}
    text = formula.text if len(kept) == len(recipe.products) else spelt_out(kept)
    grouped = sorted((columns[name] for name in formula.groupings), key=lambda x: -len(x.levels))
    for column in grouped:
        check_grouping(column)
    design = Design(
        _rows_first(matrix, keep),
        tuple(name for name, kept in zip(names, keep, strict=True) if kept),
        center[keep],
        scale[keep],
        f"{text} + {bars(formula.groupings)}" if grouped else text,
        tuple(_rows_first(by_arm.pop(0), keep) for _ in range(len(by_arm))),
        {column.name: column.values for column in grouped},
        {column.name: column.levels for column in grouped},
        {
            name: tuple(atom.text for atom in atoms)
            for name, (atoms, _) in zip(names[1:], recipe.layout, strict=True)
        },
        _aliases(np.array(names), gram, keep),
    )
    used = frozenset(name for atoms in kept for atom in atoms for name in atom.columns)
    return Built(design, used, findings)


def _independent(gram: np.ndarray) -> np.ndarray:
    return independent(gram, COLLINEAR * np.maximum(gram.diagonal(), 1e-6))


def _aliases(names: np.ndarray, gram: np.ndarray, keep: np.ndarray) -> dict[str, dict[str, float]]:
    """Return each collinear column's coefficients on those that are kept."""
    if not (dropped := ~keep & (gram.diagonal() > 0)).any():
        return {}
    shares = np.linalg.solve(gram[keep][:, keep], gram[keep][:, dropped]).T
    return {
        str(name): {str(names[keep][j]): float(own[j]) for j in np.flatnonzero(abs(own) > 1e-8)}
        for name, own in zip(names[dropped], shares, strict=True)
    }


def _simplicity(atom: Atom) -> tuple[Any, ...]:
    return atom.code is not None and not atom.is_factor, natural(atom.text)


def _products(formula: Formula, blocks: Mapping[Atom, Block]) -> list[Product]:
    """Return the products of contrasts and numbers that span the terms, simplest first.

    A categorical factor spans the constant, so ``x:g`` gives ``x`` and ``x`` times g's contrasts.
    """
    spanning: set[Term] = set()
    for term in formula.terms:
        coded = [atom for atom in term if blocks[atom].levels]
        limits.check_design(formula.text, 0, math.prod(len(blocks[a].levels) for a in coded))
        for size in range(len(coded) + 1):
            spanning.update(term.difference(absent) for absent in combinations(coded, size))
        limits.check_design(formula.text, 0, len(spanning))
    keys = {atom: _simplicity(atom) for atom in blocks}
    products = [tuple(sorted(term, key=keys.__getitem__)) for term in spanning]
    return sorted(products, key=lambda atoms: (len(atoms), [keys[atom] for atom in atoms]))


def _arm_block(arms: Arms) -> Block:
    plain = arms.labels == ("0", "1")
    names = (arms.name,) if plain else tuple(f"{arms.name}[T.{x}]" for x in arms.labels[1:])
    return Block(names, arms.group, arms.labels, np.eye(len(arms.labels))[:, 1:])


def _origins(
    products: Sequence[Product],
    blocks: Mapping[Atom, Block],
    columns: Mapping[str, Column],
    arms: Arms | None,
) -> tuple[dict[Atom, tuple[str, float]], list[str]]:
    """Return a name and a middle for far-off columns, where a shift leaves the span alone."""
    powers = {
        atom
        for atoms in products
        for atom in atoms
        if atom.power and not blocks[atom].levels and (len(atoms) > 1 or atom.power > 1)
    }
    shifted, notes = {}, []
    for name in sorted({atom.columns[0] for atom in powers} - {arms.name if arms else None}):
        x = columns[name].values
        if not 0 < _FAR * x.std() < abs(x.mean()):
            continue
        own = {atom for atom in blocks if atom.power and atom.columns == (name,)}
        monomials = {(frozenset(p) - own, sum(a.power for a in own & set(p))) for p in products}
        monomials.add((frozenset(), 0))
        if all((rest, degree - 1) in monomials for rest, degree in monomials if degree):
            origin = round(float(x.mean()), -math.floor(math.log10(x.std())))
            text = f"({name} {'-' if origin > 0 else '+'} {label(abs(origin))})"
            for atom in own:
                shown = text if atom.power == 1 else f"{text}**{atom.power}"
                shifted[atom] = shown, origin
            notes.append(f"Powers and products use {text}: the same model, with less rounding.")
    return shifted, notes


def _standardise(raw: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Standardise (p, n) columns in place, all but the first. A constant one becomes zero."""
    center = np.zeros(len(raw))
    for _ in range(2):  # the second pass removes the rounding error of the first
        step = raw[1:].mean(axis=1)
        raw[1:] -= step[:, None]
        center[1:] += step
    scale = np.sqrt(np.einsum("ij,ij->i", raw, raw) / raw.shape[1])
    if not np.isfinite(scale).all():
        name = names[np.argmin(np.isfinite(scale))]
        raise InputError(f"{name!r} holds values too large to compute with. Rescale it.")
    constant = scale <= 1e-15 * np.abs(center)
    raw[constant], scale[constant] = 0, 1
    raw /= scale[:, None]
    return center, scale


def _require_constant(formula: Formula, raw: np.ndarray) -> None:
    if len(raw):
        scaled = raw.T / np.maximum(np.abs(raw).max(axis=1), 1e-300)
        if np.isfinite(scaled).all():
            fitted = scaled @ np.linalg.lstsq(scaled, np.ones(len(scaled)))[0]
            if np.abs(fitted - 1).max() < 1e-11:
                return
    raise InputError(
        f"The formula {formula.text!r} has no intercept, which every estimator here relies on. "
        "Remove the '0 +' or '- 1'."
    )


def _redundancy(names: list[str], keep: np.ndarray, variance: np.ndarray) -> list[str]:
    reasons = {
        "constant": ~keep & (variance == 0),
        "collinear with other terms": ~keep & (variance > 0),
    }
    return [
        f"Left out as {reason}: {listing(names[j] for j in np.flatnonzero(which))}."
        for reason, which in reasons.items()
        if which.any()
    ]


def _rows_first(matrix: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((matrix if keep.all() else matrix[keep]).T)
