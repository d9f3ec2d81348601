"""Finding dependent columns, and orthonormal versions of the others."""

import numpy as np
from scipy.linalg import lapack

from statera._core.types import FloatArray, IntArray

TOLERANCE = 1e-7  # R's: a column is dependent if less than this share of its norm is new


def independent_columns(
    x: FloatArray, norms: FloatArray | None = None
) -> tuple[IntArray, FloatArray]:
    """The columns that do not depend on earlier ones, and the upper-triangular T for which
    x[:, kept] @ T is orthogonal with unit mean square.

    `norms` replaces the columns' own norms where x is a residual of something larger.
    """
    if x.shape[1] == 0:
        return np.zeros(0, dtype=np.int64), np.zeros((0, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        gram = x.T @ x
    factor, failed = lapack.dpotrf(gram)
    lengths = np.sqrt(gram.diagonal()) if norms is None else norms
    if not failed and (factor.diagonal() > 1e-3 * lengths).all():
        kept = np.arange(x.shape[1])
    else:  # the cross-product has lost the digits that decide
        kept, factor = _by_householder(x, norms)
    inverse = lapack.dtrtri(factor)[0] if len(kept) else factor
    return kept, inverse * np.sqrt(len(x))


def absorbed_effects(x: FloatArray, codes: IntArray, z: FloatArray) -> list[int]:
    """The columns of z for which every level's effect is a combination of the columns of x."""
    levels = int(codes.max()) + 1
    if levels > x.shape[1]:
        return []
    probes = z * np.random.default_rng(0).standard_normal(levels)[codes, None]
    kept = (independent_columns(np.column_stack([x, probe]))[0] for probe in probes.T)
    return [k for k, columns in enumerate(kept) if x.shape[1] not in columns]


def _by_householder(x: FloatArray, norms: FloatArray | None) -> tuple[IntArray, FloatArray]:
    rest = triangular_factor(x)
    original = rest.copy()
    lengths = np.hypot.reduce(rest, axis=0) if norms is None else norms
    kept = []
    for k in range(x.shape[1]):
        new = np.hypot.reduce(rest[:, k], initial=0.0)
        if new > TOLERANCE * lengths[k]:
            kept.append(k)
            direction = rest[:, k] / new
            rest[:, k + 1 :] -= np.outer(direction, direction @ rest[:, k + 1 :])
    factor = triangular_factor(original[:, kept]) if kept else np.zeros((0, 0))
    return np.array(kept, dtype=np.int64), factor


def triangular_factor(x: FloatArray) -> FloatArray:
    """The R of x = QR, with no negative entry on its diagonal."""
    factor = np.asarray(np.linalg.qr(x, mode="r"))
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]
