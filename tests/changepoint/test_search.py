"""The search against enumeration, and its faster variants against the exact one."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

import statera as st
from statera.changepoint import Model, fourier_terms, grid_coords, simulate_field
from statera.changepoint.fitting import segment_fits
from statera.changepoint.likelihood.penalties import Penalty
from tests.changepoint import twins

pytestmark = pytest.mark.filterwarnings("ignore::statera.DataWarning")

CALM, LOUD = {"phi": -0.4, "rho": 0.8}, {"phi": 0.3, "rho": 0.8, "mu": 1.5}


@settings(max_examples=20)
@given(
    seed=hs.integers(0, 10**6),
    irregular=hs.booleans(),
    missing=hs.sampled_from([0, 0.2]),
    penalty=hs.sampled_from(["mdl", "infill", "none"]),
    means=hs.sampled_from([["constant"], ["zero", "constant"]]),
    model=hs.sampled_from(["exponential", "cressie-huang"]),
    covariate=hs.booleans(),
)
def test_search_equals_enumeration(seed, irregular, missing, penalty, means, model, covariate):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 3, (12, 2)) if irregular else grid_coords(4)
    y = simulate_field([7, 6, 8], coords, [CALM, LOUD, CALM], seed=rng)
    y[rng.random(y.shape) < missing] = np.nan
    z = rng.normal(size=len(coords)) if covariate else None
    models = [Model(model, mean=mean) for mean in means]
    fit = st.changepoints(y, coords, models, covariates=z, min_length=5, penalty=penalty)
    fits, weight = segment_fits(fit._record, fit._settings), fit.penalty_weight

    @cache
    def cost(start, end):
        costs = []
        for index, mean in enumerate(means):
            d = (3 if model == "exponential" else 4) + (mean == "constant") + covariate
            code = (
                np.log(index + 1) + (d / 2 + 1) * np.log(end - start) + d / 2 * np.log(len(coords))
            )
            costs.append(weight * code - fits.fit(start, end, index).optimum.cl)
        return min(costs)

    def criterion(cuts):
        return weight * np.log(max(len(cuts), 1)) + sum(map(cost, (0, *cuts), (*cuts, 21)))

    best = min(twins.segmentations(21, 5), key=criterion)
    assert tuple(fit.positions) == best
    assert fit.criterion == pytest.approx(criterion(best), rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "matern"},
        {"model": "cressie-huang", "max_lag": 2},
        {"ar_order": 2, "max_lag": 3},
        {"time_covariates": fourier_terms(60, 1)},
    ],
)
def test_warm_started_fits_equal_fits_from_scratch(options):
    rng = np.random.default_rng(1)
    coords = rng.uniform(0, 4, (25, 2))
    y = simulate_field([30, 30], coords, [{"phi": 0.6, "rho": 1.5}, LOUD], seed=rng)
    y[rng.random(y.shape) < 0.1] = np.nan
    fit = st.changepoints(y, coords, positions=[], **options)
    fits = segment_fits(fit._record, fit._settings)
    whole, starts, ends = fits.fit(0, 60, 0), np.arange(0, 21), np.arange(40, 61)
    table, unconverged = whole.likelihood.table(
        starts, ends, np.ones((21, 21), bool), whole.optimum.theta
    )
    assert unconverged == 0
    for e, s in rng.integers(21, size=(4, 2)):
        assert table[e, s] == pytest.approx(fits.fit(s, 40 + e, 0).optimum.cl, rel=1e-9)


@pytest.fixture(scope="module")
def long_record():
    coords = grid_coords(6)
    return simulate_field([53, 71, 44, 62], coords, [CALM, LOUD] * 2, seed=2), coords


@pytest.mark.parametrize("penalty", ["mdl", "calibrated"])
@pytest.mark.parametrize(
    "options", [{"search": "pelt"}, {"step": 10}, {"step": 7, "search": "pelt"}]
)
def test_shortcuts_find_the_same_changes_with_fewer_fits(long_record, penalty, options):
    exact = st.changepoints(*long_record, min_length=15, penalty="mdl")
    quick = st.changepoints(*long_record, min_length=15, penalty=penalty, seed=1, **options)
    assert exact.positions.tolist() == quick.positions.tolist() == [53, 124, 168]
    assert quick.n_fits < exact.n_fits


def test_pruning_constant_is_lemma_s1():
    expected = 12 * ((1.5 - 4) * np.log(3600) + 6 * np.log(2) - 2 * np.log(2) - np.log(100))
    assert Penalty(12.0, 36, (3, 4)).pruning_constant(100) == pytest.approx(expected)


@pytest.mark.parametrize("most", [0, 1, 2])
def test_max_changes_caps_the_count(long_record, most):
    assert len(st.changepoints(*long_record, penalty="none", max_changes=most).positions) == most


def test_each_segment_takes_its_own_model(long_record):
    y, coords = long_record[0].copy(), long_record[1]
    for calm in (y[:53], y[124:168]):
        calm -= calm.mean()
    fit = st.changepoints(y, coords, [Model(mean="zero", name="flat"), Model()], penalty="mdl")
    assert fit.segments["model"].tolist() == ["flat", "exponential"] * 2
    assert fit.segments["mu"].isna().tolist() == [True, False] * 2


def test_holding_parameters_tells_which_one_changed():
    coords = grid_coords(6)
    y = simulate_field([40, 40], coords, [CALM, CALM | {"mu": 0.6}], seed=3)
    only_mean = st.changepoints(y, coords, fixed=CALM | {"sigma2": 1}, seed=1)
    assert only_mean.positions.tolist() == pytest.approx([40], abs=1)
    rest = st.changepoints(y - only_mean.fittedvalues, coords, mean="zero", seed=1)
    assert rest.positions.size == 0


@pytest.mark.parametrize("penalty", ["mdl", "calibrated"])
def test_a_fourier_mean_absorbs_drift_but_not_a_jump(penalty):
    coords, terms = grid_coords(10), fourier_terms(100, 3)
    y = (
        simulate_field(100, coords, CALM, seed=4)
        + (terms @ [1, 1, 0.1, 0.1, 0, 0]).to_numpy()[:, None]
    )
    options = {"time_covariates": terms, "penalty": penalty, "seed": 1}
    assert st.changepoints(y, coords, **options).positions.size == 0
    y[50:] += 1.5
    assert st.changepoints(y, coords, **options).positions.tolist() == [50]


def test_infill_weight_uses_the_effective_sample_size():
    coords = grid_coords(5, spacing=0.3)
    y = simulate_field(40, coords, CALM, seed=5)
    v = np.cov(y.T)
    fit = st.changepoints(y, coords, max_distance=2, penalty="infill")
    assert fit.penalty_weight == pytest.approx((2 + 3 * 4) * v.sum() / np.trace(v))


def test_a_stretch_without_values_is_not_a_segment():
    coords = grid_coords(4)
    y = simulate_field([30, 30], coords, [CALM, LOUD], seed=6)
    y[8:20] = np.nan
    fit = st.changepoints(y, coords, seed=1)
    assert fit.positions.tolist() == [30]
    with pytest.raises(st.InputError, match="rows 10 to 18, y has no values"):
        st.changepoints(y, coords, positions=[10, 18])
