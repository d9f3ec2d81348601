"""Dependence between the nodes' counts at one time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError, TooLargeError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import align, is_numbered, with_row_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import to_pandas
from statera._inputs.types import Matrix
from statera._kernels.pnar_copula import Arrivals, Dependence

MOST_MATRIX_NODES = 5000
LARGEST_MEAN = 1e14
LARGEST_COPULA_MEAN = 1e6  # a copula draws one waiting time per event
_NOISE_PER_SUPPLY = 2**14


@stored("pnar.copula", was="network.poisson.copula.Copula")
class Copula:
    """Dependence between the waiting times of the nodes' events, which ties their counts together.

    Each count stays exactly Poisson given the past.

    Parameters
    ----------
    family : {"gaussian", "t", "clayton"}
    rho : float or matrix
        For "gaussian" and "t", a correlation or an N x N correlation matrix (N at most 5,000; a
        DataFrame is matched by label). For "clayton", its parameter. With N nodes, an equal
        correlation or a Clayton parameter must be at least -1 / (N - 1).
    structure : {"equicorrelation", "toeplitz"}
        A single `rho` holds for every pair, or falls as `rho ** |i - j|` along the order of nodes.
    dof : float
        Degrees of freedom of the t copula, at least 0.1; 1 by default, as in R.
    """

    def __init__(
        self,
        family: Literal["gaussian", "t", "clayton"],
        rho: float | Matrix,
        *,
        structure: Literal["equicorrelation", "toeplitz"] = "equicorrelation",
        dof: float | None = None,
    ) -> None:
        self.family = check_choice(family, "family", ("gaussian", "t", "clayton"))
        self.structure = check_choice(structure, "structure", ("equicorrelation", "toeplitz"))
        if dof is not None and family != "t":
            raise InputError(f"dof belongs to the t copula, not the {family} copula.")
        self.dof = check_float(1 if dof is None else dof, "dof") if family == "t" else None
        if self.dof is not None and self.dof < 0.1:
            raise InputError(f"dof must be at least 0.1, not {dof}.")
        given = to_pandas(rho, "rho")
        is_matrix = pd.api.types.is_list_like(given)
        if family == "clayton" and (is_matrix or structure == "toeplitz"):
            raise InputError("The Clayton copula has one parameter, and no correlation structure.")
        if is_matrix and structure == "toeplitz":
            raise InputError('structure="toeplitz" needs a single rho, not a matrix.')
        self._labels = None
        self._root = None
        self.rho: float | FloatArray
        if is_matrix:
            self.rho, self._labels = _read_correlations(given)
            self._root = _square_root(self.rho)
            return
        self.rho = check_float(rho, "rho")
        largest = 1e6 if family == "clayton" else 1
        if not -1 <= self.rho <= largest:
            raise InputError(f"rho must lie between -1 and {largest:g}, not {rho}.")

    def __repr__(self) -> str:
        n = 0 if self._root is None else len(self._root)
        rho = self.rho if not n else f"<{n} x {n} matrix>"
        structure = ", structure='toeplitz'" if self.structure == "toeplitz" else ""
        dof = f", dof={self.dof:g}" if self.dof else ""
        return f"Copula({self.family!r}, {rho}{structure}{dof})"

    def root(self, nodes: pd.Index) -> FloatArray | None:
        """A square root of the correlation matrix, with a row for each of `nodes`; None if `rho`
        is a single number."""
        if self._root is None:
            return None
        if len(self._root) != len(nodes):
            raise InputError(f"rho has {len(self._root)} rows, for {len(nodes):,} nodes.")
        if self._labels is None:
            return self._root
        return self._root[align(nodes, self._labels, "the nodes", "rho")]

    def sample(self, n_sim: int, n_nodes: int, *, seed: Seed = None) -> FloatArray:
        """Dependent uniform numbers.

        Parameters
        ----------
        n_sim, n_nodes : int
            The number of rows and of columns.
        seed : int or Generator, optional
        """
        shape = check_int(n_sim, "n_sim", minimum=1), check_int(n_nodes, "n_nodes", minimum=1)
        require_memory(24.0 * (shape[0] + 2) * shape[1], "This sample", "Draw fewer rows.")
        return np.exp(-CountSampler(self, pd.RangeIndex(n_nodes), make_rng(seed)).waits(n_sim))


def _read_correlations(rho: object) -> tuple[FloatArray, pd.Index | None]:
    labels = None
    if isinstance(rho, pd.DataFrame):
        table = with_row_labels(rho) if rho.shape[1] > len(rho) else rho
        labels = table.columns
        if len(table) == len(labels) and not is_numbered(table.index):
            table = table.iloc[align(labels, table.index, "the columns of rho", "its rows")]
        rho = table
    matrix = as_numbers(rho, "rho", allow_missing=False)
    check_int(len(matrix), "The size of the correlation matrix", 1, limit=MOST_MATRIX_NODES)
    if matrix.shape != (len(matrix), len(matrix)):
        raise InputError(f"rho must be a number or a square matrix, not of shape {matrix.shape}.")
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > 1e-7:
        raise InputError("rho must be a correlation matrix: symmetric, with ones on its diagonal.")
    return matrix.copy(), labels


def _square_root(matrix: FloatArray) -> FloatArray:
    try:
        return np.asarray(np.linalg.cholesky(matrix), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-7:
        raise InputError(f"rho is no correlation matrix: it has the eigenvalue {values[0]:.3g}.")
    return vectors * np.sqrt(np.maximum(values, 0))


class CountSampler:
    """Draws rows of Poisson counts for one set of nodes, from one random stream."""

    def __init__(self, copula: Copula | None, nodes: pd.Index, rng: np.random.Generator) -> None:
        if copula is not None and not isinstance(copula, Copula):
            raise InputError(f'copula must be like Copula("gaussian", 0.5), not {copula!r}.')
        self.rng = rng
        self.n_nodes = len(nodes)
        self.arrivals: Arrivals | None = None
        if copula is None:
            return
        self.dof = copula.dof or 0.0
        self.root = copula.root(nodes)
        if self.root is not None:
            self.dependence = Dependence.GIVEN
            rho = 0.0
        elif copula.structure == "toeplitz":
            self.dependence = Dependence.TOEPLITZ
            rho = float(copula.rho)
        else:
            rho = float(copula.rho)
            clayton = copula.family == "clayton" and abs(rho) > 1e-100  # 0 is independence
            self.dependence = Dependence.CLAYTON if clayton else Dependence.EQUICORRELATION
            if rho * (len(nodes) - 1) < -1 - 1e-12:
                raise InputError(
                    f"rho is {rho:g}, but with {len(nodes):,} nodes this copula exists only for "
                    f"rho of at least {-1 / (len(nodes) - 1):.3g}."
                )
        self.arrivals = Arrivals(len(nodes), self.dependence, rho, self.dof)

    def counts(self, means: FloatArray) -> FloatArray:
        """One count for each entry of `means`, which has a column per node."""
        limit = LARGEST_MEAN if self.arrivals is None else LARGEST_COPULA_MEAN
        if not means.max() <= limit:
            raise TooLargeError(
                f"An intensity reached {means.max():.3g}; the limit is {LARGEST_COPULA_MEAN:g} "
                f"with a copula and {LARGEST_MEAN:g} without. The model may be explosive: its "
                "absolute lag coefficients should sum to less than 1."
            )
        if self.arrivals is None:
            return self.rng.poisson(means).astype(float)
        arrivals = self.arrivals
        out = np.empty(means.shape)
        return self._fill(out, lambda row: arrivals.count(means, out, row))

    def waits(self, rows: int) -> FloatArray:
        """Rows of dependent unit-exponential waiting times."""
        assert self.arrivals is not None
        arrivals = self.arrivals
        out = np.empty((rows, self.n_nodes))
        return self._fill(out, lambda row: arrivals.fill_waits(out, row))

    def _fill(self, out: FloatArray, resume: Callable[[int], int]) -> FloatArray:
        """The kernel returns whenever its random numbers run out, which lets Ctrl-C through."""
        assert self.arrivals is not None
        row = 0
        while (row := resume(row)) < len(out):
            rounds = max(4, _NOISE_PER_SUPPLY // self.n_nodes)
            clayton = self.dependence == Dependence.CLAYTON
            draw = self.rng.standard_exponential if clayton else self.rng.standard_normal
            noise = draw((rounds, self.n_nodes))
            if self.root is not None:
                noise = noise @ self.root.T
            scales = np.empty(0)
            if self.dof:  # rounds thin out as nodes finish, so the noise lasts for more of them
                scales = np.sqrt(self.dof / self.rng.chisquare(self.dof, 8 * rounds).clip(1e-300))
            self.arrivals.supply(noise.ravel(), scales)
        return out
