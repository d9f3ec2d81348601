"""Refitting a GEV regression for dependence within clusters, such as the maxima of one year.

This module joins the engine's model to `dependence.py`, which turns the data into correlated
pseudo-observations, and to `smoothing.py`, which estimates the model's terms from them. The
result is an `Estimate` like the engine's, so everything else treats both alike.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from statera._core.blas import one_blas_thread
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate, PredictorEstimate
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.terms.base import Term, TermRows
from statera.mixed.terms.spatial import Spatial
from statera.tail.effects import inverse, random_columns, term_covariance, variance_left
from statera.tail.inference.clusters import envelope
from statera.tail.maxima.dependence import Layout, Linearised
from statera.tail.maxima.first_stage import FirstStage
from statera.tail.maxima.smoothing import Block, Fixed, Solution, smooth, solve_at

_LEAST_START = 0.05  # of a standard deviation, in the units of one row's standard error
_DENSE_MATRICES = 12  # of the pseudo-observations' size, which are held at one time
_ROWS_PER_PASS = 500


def _basis(columns: list[sparse.csr_array]) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
    """Independent columns that span all of these, and each given matrix in terms of them.

    A field and a random intercept on the same stations then share one column for each station,
    and so does every covariate of the stations.
    """
    whole = sparse.hstack(columns, format="csc")
    gram = (whole.T @ whole).toarray()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))  # an area may have no rows
    # Cholesky's method picks the longest column next, so the widest matrix is made to come first.
    widths = [each.shape[1] for each in columns]
    favour = np.repeat(np.where(np.arange(len(widths)) == np.argmax(widths), 2.0, 1.0), widths)
    scaled = gram * np.outer(favour / lengths, favour / lengths)
    _, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=1e-11)
    kept = np.sort(pivots[:rank] - 1)
    loads = linalg.solve(scaled[np.ix_(kept, kept)], scaled[kept], assume_a="pos")
    loads[np.abs(loads) < 1e-10] = 0
    loads *= np.outer((favour / lengths)[kept], lengths / favour)
    parts = np.split(loads, np.cumsum(widths)[:-1], axis=1)
    return sparse.csr_array(whole[:, kept]), [sparse.csr_array(part) for part in parts]


def _correlation_root(loading: FloatArray) -> FloatArray:
    """A root of the correlation matrix of a grouping's effects, shrunk a little to be regular."""
    covariance = loading @ loading.T
    deviations = np.sqrt(covariance.diagonal()).clip(1e-150)
    correlation = 0.99 * covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return np.asarray(np.linalg.cholesky(correlation), float)


def _grouping_covariance(g: Grouping, root: FloatArray, logs: FloatArray) -> FloatArray:
    loading = np.exp(logs)[:, None] * root
    return np.asarray(np.kron(np.eye(len(g.levels)), loading @ loading.T), float)


def _term_parameters(term: Term, searched: FloatArray) -> FloatArray:
    count = term.n_deviations
    return np.append(np.exp(searched[:count]), searched[count:])


def _term_covariance(term: Term, searched: FloatArray) -> FloatArray:
    return term_covariance(term, _term_parameters(term, searched))


def _blocks(
    rows: Matrices, fit: PredictorEstimate, loads: list[sparse.csr_array], least: float
) -> Iterator[Block]:
    """One predictor's. A grouping keeps its fitted correlations, and only its standard deviations
    are estimated again. `least` is the smallest of them to start from."""
    given = iter(loads)
    for g, loading in zip(rows.groupings, fit.loadings, strict=True):
        sizes = np.sqrt((g.z**2).mean(axis=0))
        start = np.log(np.maximum(np.linalg.norm(loading, axis=1), least / sizes))
        covariance = partial(_grouping_covariance, g, _correlation_root(loading))
        yield Block(next(given), covariance, start, len(start))
    for own, found in zip(rows.terms, fit.terms, strict=True):
        count = own.term.n_deviations
        candidates = own.term.starts(least)
        usual = candidates[len(candidates) // 2]
        deviations = np.maximum(np.abs(found.parameters[:count]), np.abs(usual[:count]))
        # A term that has vanished says nothing of its range, and a range at its limit is stuck.
        further = found.parameters[count:].clip(usual[count:] - 2, usual[count:] + 2)
        start = np.append(np.log(deviations), further)
        yield Block(next(given), partial(_term_covariance, own.term), start, count)


def _term_layout(rows: TermRows, parameters: FloatArray, cluster: IntArray) -> Layout:
    """A term that has no coordinates, such as one on a network, still says which sites are close:
    those whose effects it expects to differ least."""
    if isinstance(rows.term, Spatial):
        assert rows.columns is not None
        return Layout(cluster, rows.columns[:, 0].astype(np.int64), rows.term.distances())
    keys = rows.z if rows.columns is None else np.hstack([rows.z, rows.columns])
    _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    require_memory(40.0 * len(first) ** 2, "cluster=", "Round the covariates of the smooths.")
    z = rows.take(first).matrix
    covariance = z @ (z @ _term_covariance(rows.term, parameters)).T
    variances = covariance.diagonal()
    distances = np.sqrt((variances + variances[:, None] - 2 * covariance).clip(0))
    np.fill_diagonal(distances, 0)
    return Layout(cluster, site.ravel(), distances)


def _layout(model: MixedModel, blocks: list[list[Block]], cluster: IntArray) -> Layout:
    """From the first term that places the rows of a cluster, fields before smooths. Without one,
    all rows of a cluster are taken as equally close."""
    candidates = []
    for rows, own in zip(model.all_matrices.values(), blocks, strict=True):
        for each, block in zip(rows.terms, own[len(rows.groupings) :], strict=True):
            signature = each.times(np.cos(np.arange(each.term.size)))
            # A site's rows agree in it. A cluster's must not, or the term is one of time.
            n_sites = len(np.unique(signature.round(10)))
            n_cells = len(np.unique(cluster + 1j * signature.round(10)))
            if n_cells > cluster.max() + 1 and 2 * n_sites <= len(cluster):
                candidates.append((each, block.start))
    if not candidates:
        return Layout(cluster, np.zeros_like(cluster), np.zeros((1, 1)))
    return _term_layout(*min(candidates, key=lambda each: each[0].term.is_population), cluster)


class Adjusted:
    """The fit that allows for `cluster`, from the engine's first stage.

    Attributes
    ----------
    estimate : Estimate
        Its `llf` has no meaning.
    at_start : Estimate
        The working model for independent rows, at the variances where the search starts.
    parameters : list of arrays
        Where the search ended. Passing them in rebuilds the same fit without a search.
    layout : Layout
    correlations : list of Correlation
    """

    @one_blas_thread()
    def __init__(
        self,
        model: MixedModel,
        first: FirstStage,
        cluster: IntArray,
        parameters: list[FloatArray] | None = None,
    ) -> None:
        self.model = model
        matrices = list(model.all_matrices.values())
        linear = Linearised(model.response.family, model.response.y, first.eta)
        eta = first.eta - [rows.offset for rows in matrices]
        bases, fixed, by_predictor = self._design(first.start, linear)
        blocks = [block for own in by_predictor for block in own]
        self.layout = _layout(model, by_predictor, cluster)
        self.correlations = linear.correlations(self.layout)
        data, if_independent = linear.pseudo_data(bases, eta, self.layout, self.correlations)

        # The engine's fit includes Laplace's correction of the bias that short records give, and
        # the working model does not. So the pseudo-observations are moved along the fixed effects,
        # until under independence it would agree with the engine.
        starts = [block.start for block in blocks]
        plain = solve_at(if_independent, fixed, blocks, starts)
        self.at_start = self._as_estimate(first.start, plain, starts)
        gaps = first.eta - list(linear_predictors(self.at_start, model.all_matrices).values())
        moves = [np.linalg.lstsq(rows.x, gap)[0] for rows, gap in zip(matrices, gaps, strict=True)]
        data = data._replace(values=data.values + fixed.loads @ np.concatenate(moves))

        converged = True
        if parameters is None:
            self.solution, self.parameters, converged = smooth(data, fixed, blocks)
        else:
            self.solution = solve_at(data, fixed, blocks, parameters)
            self.parameters = parameters
        estimate = self._as_estimate(first.start, self.solution, self.parameters)
        self.estimate = replace(estimate, converged=converged and first.start.converged)

    def _design(
        self, fit: Estimate, linear: Linearised
    ) -> tuple[list[sparse.csr_array], Fixed, list[list[Block]]]:
        """Each predictor's basis; the fixed effects in terms of them; each predictor's blocks."""
        matrices = self.model.all_matrices.values()
        columns = [[sparse.csr_array(rows.x), *random_columns(rows)] for rows in matrices]
        size = sum(max(each.shape[1] for each in own) for own in columns)
        require_memory(8.0 * _DENSE_MATRICES * size**2, "cluster=", "Fit each region alone.")
        bases, loads = zip(*map(_basis, columns), strict=True)
        ends = np.cumsum([basis.shape[1] for basis in bases])
        places = sparse.eye_array(ends[-1], format="csc")
        errors = (linear.slopes**2).sum(axis=0).mean(axis=1) ** -0.5
        fixed, blocks = [], []
        for k, (rows, part) in enumerate(zip(matrices, fit.parts.values(), strict=True)):
            own = places[:, ends[k] - bases[k].shape[1] : ends[k]]
            x, *random = (sparse.csr_array(own @ each) for each in loads[k])
            fixed.append(x.toarray())
            blocks.append(list(_blocks(rows, part, random, _LEAST_START * errors[k])))
        return list(bases), Fixed(np.hstack(fixed), self._shape_prior()), blocks

    def _shape_prior(self) -> FloatArray:
        """Its precision on all coefficients. It weighs more here than under independence, as many
        dependent stations may be worth little more than one."""
        *others, shape = (rows.x for rows in self.model.all_matrices.values())
        share = self.model.response.prior_share
        flat = np.zeros((sum(x.shape[1] for x in others),) * 2)
        return np.asarray(
            linalg.block_diag(flat, (shape.T * (0 if share is None else share)) @ shape)
        )

    def _as_estimate(
        self, fit: Estimate, solution: Solution, searched: list[FloatArray]
    ) -> Estimate:
        cov_fixed = envelope(list(solution.beta_covariances()))
        parts, first, k = [], 0, 0
        for rows, old in zip(self.model.all_matrices.values(), fit.parts.values(), strict=True):
            at = slice(first, first + len(old.beta))
            first = first + len(old.beta)
            loadings, modes, terms = [], [], []
            for loading in old.loadings:
                loadings.append(np.exp(searched[k])[:, None] * _correlation_root(loading))
                effects = solution.effects(k).reshape(-1, len(loading))
                modes.append(linalg.solve(loadings[-1], effects.T).T)
                k += 1
            for own, found in zip(rows.terms, old.terms, strict=True):
                parameters = _term_parameters(own.term, searched[k])
                prior = own.term.prior(parameters)
                pull = solution.blocks[k].loads.T @ solution.weights
                pull = own.term.loading_matrix(prior.loading).T @ pull
                u = inverse(own.term.pattern.dense(prior.precision))[0] @ pull
                effects = solution.effects(k)
                terms.append(replace(found, parameters=parameters, modes=u, effects=effects))
                k += 1
            beta = solution.beta[at]
            cov_beta = cov_fixed[at, at]
            parts.append(
                replace(
                    old, beta=beta, cov_beta=cov_beta, loadings=loadings, modes=modes, terms=terms
                )
            )
        others = dict(zip(fit.others, parts[1:], strict=True))
        assert isinstance(parts[0], Estimate)
        return replace(parts[0], cov_fixed=cov_fixed, others=others, singular=False)

    @one_blas_thread()
    def predictor_covariance(self, rows: Mapping[str, Matrices]) -> FloatArray:
        """Rows x predictors x predictors. Each variance is the larger of those under the fitted
        correlations and from the clusters' own variation."""
        count = len(rows["mean"].x)
        passes = np.array_split(np.arange(count), -(-count // _ROWS_PER_PASS))
        return np.concatenate(
            [self._covariance([each.take(at) for each in rows.values()]) for at in passes]
        )

    def _covariance(self, rows: list[Matrices]) -> FloatArray:
        x = np.split(linalg.block_diag(*(each.x for each in rows)), len(rows))
        numbers = iter(range(len(self.parameters)))
        z = [{next(numbers): own for own in random_columns(each)} for each in rows]
        rivals = self.solution.prediction_covariances(x, z)
        for k, (each, part) in enumerate(zip(rows, self.estimate.parts.values(), strict=True)):
            rivals[:, :, k, k] += variance_left(each, part.loadings)
        return envelope(list(rivals))
