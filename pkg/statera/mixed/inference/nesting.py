"""Whether one mixed model is a special case of another."""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.structures import structure_of
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.model import MixedModel
from statera.mixed.rank import independent_columns, kept_columns
from statera.mixed.terms.residuals import ResidualCorrelation


def _spans(large: FloatArray, small: FloatArray) -> bool:
    kept = kept_columns(np.column_stack([large, small]))
    return not (kept >= large.shape[1]).any()


def _probed(groupings: list[Grouping], probes: FloatArray) -> FloatArray:
    """Z E Z' times the probes, for a basis E of each block's covariance: one column each."""
    columns = [np.zeros((probes.size, 0))]
    for g in groupings:
        for block in g.blocks:
            z = g.z[:, block] @ independent_columns(g.z[:, block])[1]
            sums = [[np.bincount(g.codes, a * v)[g.codes] for v in probes] for a in z.T]
            products = z.T[:, None, None] * np.array(sums)
            a, b = np.triu_indices(z.shape[1])
            columns.append((products[a, b] + products[b, a]).reshape(len(a), -1).T)
    return np.hstack(columns)


def _shapes(g: Grouping) -> set[tuple[str, tuple[str, ...]]]:
    """The blocks whose covariance is not free."""
    shaped = (k for k in range(len(g.blocks)) if structure_of(g, k) is not None)
    return {(g.structure(k), tuple(g.columns[g.blocks[k]])) for k in shaped}


def _fits_shapes(small: Matrices, large: Matrices) -> bool:
    """Within a structured block, the smaller model has the same structure, or one variance."""
    for g in large.groupings:
        for structure, columns in _shapes(g):
            inside = [
                (own.structure(k), block.stop - block.start)
                for own in small.groupings
                for k, block in enumerate(own.blocks)
                if own.name == g.name and set(own.columns[block]) & set(columns)
            ]
            if any(kind != structure and (size > 1 or structure == "ar1") for kind, size in inside):
                return False
    return True


def _entries(matrices: Matrices) -> set[tuple[frozenset[str], frozenset[str]]]:
    return {
        (frozenset(g.name.split(":")), frozenset({a, b}))
        for g in matrices.groupings
        for block in g.blocks
        for a in g.columns[block]
        for b in g.columns[block]
    }


def _is_inside(small: Matrices, large: Matrices, same_order: bool) -> bool:
    by_name = _entries(small) <= _entries(large)
    if not same_order:
        return by_name and set(small.columns) <= set(large.columns)
    if not _spans(large.x, np.column_stack([small.x, small.offset - large.offset])):
        return False
    if by_name:
        return True
    probes = np.random.default_rng(0).standard_normal((2, len(large.x)))
    return _spans(_probed(large.groupings, probes), _probed(small.groupings, probes))


def _fits_correlation(small: ResidualCorrelation | None, large: ResidualCorrelation | None) -> bool:
    """Whether one model of the residuals' correlation is a special case of another."""
    if small is None or large is None:
        return small is None and not (large and large.is_fixed)
    if small.group != large.group:
        return False
    a = small.call
    b = large.call
    if b.function == "corSymm" and not large.is_fixed:
        return a.function == "corCompSymm" or a.variables == b.variables
    if a.variables != b.variables or (large.is_fixed and a.label != b.label):
        return False
    if {a.function, b.function} <= {"corAR1", "corARMA"}:
        orders = [
            [c.options.get("p", c.function == "corAR1"), c.options.get("q", 0)] for c in (a, b)
        ]
        return all(ours <= theirs for ours, theirs in zip(*orders, strict=True))
    same = a.function == b.function and a.options.get("metric") == b.options.get("metric")
    return same and bool(a.options.get("nugget")) <= bool(b.options.get("nugget"))


def _term_labels(matrices: Matrices) -> set[str]:
    return {rows.term.call.label for rows in matrices.terms}


def is_nested(small: MixedModel, large: MixedModel) -> bool:
    """By the spaces that the columns and the covariances span, so under any coding or name.
    Other terms must be written alike."""
    if not _fits_correlation(small.correlation, large.correlation):
        return False
    same_order = np.array_equal(small.response.y, large.response.y)
    theirs = large.all_matrices
    ours = small.all_matrices
    n = len(small.response.y)
    family = small.response.family
    if (family.thresholds, large.response.family.thresholds) == ("flexible", "equidistant"):
        return False
    if "disp" in theirs and "disp" not in ours and family.distribution.power:
        ours = ours | {"disp": Matrices(np.ones((n, 1)), ["(Intercept)"], np.zeros(n), [])}
    return all(
        name in theirs
        and _term_labels(each) <= _term_labels(theirs[name])
        and _fits_shapes(each, theirs[name])
        and _is_inside(each, theirs[name], same_order)
        for name, each in ours.items()
    )


def n_effects(model: MixedModel) -> int:
    """Random effects per level, over all groupings; a block with one variance counts once, and
    so does each variance of another term."""
    terms = (rows.term for each in model.all_matrices.values() for rows in each.terms)
    return sum(term.n_deviations for term in terms) + sum(
        g.n_variances(k)
        for each in model.all_matrices.values()
        for g in each.groupings
        for k in range(len(g.blocks))
    )


def new_boundaries(small: MixedModel, large: MixedModel) -> int:
    """How many of the larger model's variances, and chances of extra zeros, the smaller puts at 0.

    If it has a grouping that the larger lacks, as g:f beside (0 + f | g), it may lie inside.
    """
    sizes = [
        {(name, len(g.levels)) for name, each in m.all_matrices.items() for g in each.groupings}
        for m in (small, large)
    ]
    variances = max(n_effects(large) - n_effects(small), 0) if sizes[0] <= sizes[1] else 0
    return variances + ("zi" in large.others and "zi" not in small.others)
