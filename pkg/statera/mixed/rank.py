"""Finding dependent columns, and orthonormal versions of the others."""

import numpy as np
from scipy.linalg import lapack

from statera._core.types import FloatArray, IntArray

TOLERANCE = 1e-7  # R's: a column is dependent if less than this share of its norm is new
_CLEARLY_NEW = 1e-3  # X'X holds the square of this share, and so still ten digits of it


def _clear_factor(x: FloatArray, norms: FloatArray | None) -> FloatArray | None:
    """The Cholesky factor of X'X, or None if that product has lost the digits that decide."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = x.T @ x
    factor, failed = lapack.dpotrf(gram)
    lengths = np.sqrt(gram.diagonal()) if norms is None else norms
    return None if failed or not (factor.diagonal() > _CLEARLY_NEW * lengths).all() else factor


def _by_projection(x: FloatArray, norms: FloatArray | None) -> IntArray:
    """The independent columns of a matrix with few rows."""
    rest = x.T.copy()
    kept = []
    lengths = np.hypot.reduce(rest, axis=1, initial=0.0) if norms is None else norms
    for k, column in enumerate(rest):
        new = np.hypot.reduce(column, initial=0.0)
        if new > TOLERANCE * lengths[k]:
            kept.append(k)
            if len(kept) == len(x):
                break
            direction = column / new
            rest[k + 1 :] -= (rest[k + 1 :] @ direction)[:, None] * direction
    return np.array(kept, dtype=np.int64)


def kept_columns(x: FloatArray, norms: FloatArray | None = None) -> IntArray:
    """The columns that do not depend on earlier ones.

    `norms` replaces the columns' own norms where x is a residual of something larger.
    """
    if x.shape[1] > len(x):
        return _by_projection(x, norms)
    if x.shape[1] == 0 or _clear_factor(x, norms) is not None:
        return np.arange(x.shape[1])
    return _by_projection(triangular_factor(x), norms)


def independent_columns(
    x: FloatArray, norms: FloatArray | None = None
) -> tuple[IntArray, FloatArray]:
    """`kept_columns`, and the upper-triangular T for which x[:, kept] @ T is orthogonal with unit
    mean square."""
    kept = np.arange(x.shape[1])
    if len(kept) and (factor := _clear_factor(x, norms)) is None:
        root = triangular_factor(x)
        kept = _by_projection(root, norms)
        factor = triangular_factor(root[:, kept])
    if len(kept) == 0:
        return kept, np.zeros((0, 0))
    return kept, lapack.dtrtri(factor)[0] * np.sqrt(len(x))


def absorbed_effects(x: FloatArray, codes: IntArray, z: FloatArray) -> list[int]:
    """The columns of z for which every level's effect is a combination of the columns of x."""
    levels = int(codes.max()) + 1
    if levels > x.shape[1]:
        return []
    probes = z * np.random.default_rng(0).standard_normal(levels)[codes, None]
    kept = (kept_columns(np.column_stack([x, probe])) for probe in probes.T)
    return [k for k, columns in enumerate(kept) if x.shape[1] not in columns]


def triangular_factor(x: FloatArray) -> FloatArray:
    """The R of x = QR, with no negative entry on its diagonal."""
    factor = np.asarray(np.linalg.qr(x, mode="r"))
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]
