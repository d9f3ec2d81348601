"""Each kind of R input gives the answer that pandas gives."""
# ruff: noqa: E501

import numpy as np
import pandas as pd
import pytest

import statera as st
from tests.mixed.twins import grouped

NA = np.iinfo(np.int32).min
live = pytest.mark.live_r
FRAME = """
data.frame(
  whole = c(1L, NA, 3L), real = c(0.5, NA, NaN), flag = c(TRUE, NA, FALSE),
  text = c("NA", NA, "Z\\u00fcrich"), level = factor(c("z", NA, "a"), c("z", "unused", "a")),
  rank = ordered(c("lo", "hi", "lo"), c("lo", "hi")), day = as.Date(c("2020-02-29", NA, "1950-01-01")),
  time = as.POSIXct(c("2021-06-01 12:00:00", NA, "2021-12-01 12:00:00"), tz = "Europe/Paris"),
  span = as.difftime(c(1.5, NA, 2), units = "hours"), row.names = c("u", "v", "w")
)"""


@pytest.fixture
def r():
    return pytest.importorskip("rpy2.robjects").r


def check_frame(found):
    assert list(found.index) == ["u", "v", "w"]
    assert list(found.isna().sum()) == [1, 2, 1, 1, 1, 0, 1, 1, 1]
    assert list(found["whole"].dropna()) == [1, 3] and list(found["flag"].dropna()) == [True, False]
    assert list(found["text"].dropna()) == ["NA", "Zürich"]
    assert list(found["level"].cat.categories) == ["z", "unused", "a"]
    assert found["rank"].cat.ordered and found["rank"].max() == "hi"
    assert list(found["day"].dropna()) == list(pd.to_datetime(["2020-02-29", "1950-01-01"]))
    assert found["time"].iloc[0] == pd.Timestamp("2021-06-01 10:00", tz="UTC")
    assert found["time"].iloc[2].hour == 12 and found["span"].iloc[0] == pd.Timedelta(minutes=90)


@pytest.mark.parametrize("column", ["x", "g", "y"])
@pytest.mark.parametrize("container", [pd.DataFrame, dict, "polars"])
def test_the_integer_na_of_r_is_missing(column, container):
    data = grouped().assign(x=lambda d: (10 * d.x).round())[["y", "x", "g"]].astype(np.int32)
    complete = st.lmer("y ~ x + (1 | g)", data.drop([3, 50]))
    data.loc[[3, 50], column] = NA
    make = pytest.importorskip("polars").DataFrame if container == "polars" else container
    fit = st.lmer("y ~ x + (1 | g)", make({name: data[name].to_numpy() for name in data}))
    assert fit.nobs == complete.nobs and fit.llf == pytest.approx(complete.llf, rel=1e-12)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_the_integer_na_of_r_is_missing_in_a_matrix(container):
    net = st.Network.random_bernoulli(8, 0.5, seed=1)
    counts = st.network.simulate_pnar(net, [2, 0.3, 0.3], 60, seed=1).to_numpy(np.int32, copy=True)
    counts[7, 2] = NA
    expected = st.pnar(np.where(counts == NA, np.nan, counts), net)
    assert st.pnar(container(counts), net).llf == expected.llf and counts[7, 2] == NA


@live()
def test_a_data_frame_keeps_its_types_gaps_and_order(r):
    check_frame(st.r.from_r(r(FRAME)))


@live()
@pytest.mark.parametrize(
    "options", ["compress = TRUE", "compress = 'xz'", "ascii = TRUE", "version = 2"]
)
def test_files_give_the_same(r, tmp_path, options):
    write = r(f"""function(rds, workspace) {{
      d <- {FRAME}; helper <- function(x) x; m <- matrix(1:4, 2); ids <- as.character(c(1, NA, 0.1 + 0.2))
      saveRDS(d, rds, {options}); save(d, helper, m, ids, file = workspace, {options})
    }}""")
    write(str(tmp_path / "d.rds"), str(tmp_path / "all.RData"))
    check_frame(st.r.read(tmp_path / "d.rds"))
    with pytest.warns(st.DataWarning, match="Left out 'helper'"):
        found = st.r.read(tmp_path / "all.RData")
    check_frame(found["d"])
    assert found["m"].tolist() == [[1, 3], [2, 4]] and list(found["ids"]) == ["1", None, "0.3"]


@live()
def test_the_environment_of_a_formula_does_not_stop_the_reading(r):
    made = "(function(unused, bytes = raw(3)) { bytes; structure(cars, formula = y ~ x) })(1 + 2)"
    assert st.r.from_r(r(made)).shape == (50, 2)


@live()
def test_what_the_converter_of_rpy2_leaves_of_na_is_missing(r):
    from rpy2.robjects import default_converter, pandas2ri

    data = r("transform(airquality, hot = ifelse(Solar.R > 200, 'yes', 'no'), bad = Ozone > 40)")
    with (default_converter + pandas2ri.converter).context() as converter:
        converted = converter.rpy2py(data)
    for formula in ("Temp ~ Ozone + (1 | Month)", "Temp ~ hot + bad + (1 | Month)"):
        pd.testing.assert_series_equal(*(st.lmer(formula, d).params for d in (converted, data)))


@live()
def test_long_integers_stay_exact(r):
    """The package bit64 keeps the bits of a 64-bit integer in a double."""
    numbers = np.array([2**62 + 1, -3, np.iinfo(np.int64).min], dtype="<i8")
    make = r(
        "function(b) structure(readBin(as.raw(unlist(b)), 0, 3, endian = 'little'), class = 'integer64')"
    )
    assert st.r.from_r(make(list(numbers.tobytes()))).tolist() == [2**62 + 1, -3, pd.NA]


def test_other_files_are_refused(tmp_path):
    with pytest.raises(st.InputError, match="no file"):
        st.r.read(tmp_path / "absent.rds")
    for content in (b"", b"a,b\n1,2\n", b"\x1f\x8b\x08 cut short", b"X\n\0\0\0\2"):
        (tmp_path / "d.rds").write_bytes(content)
        with pytest.raises(st.InputError, match="d.rds cannot be read"):
            st.r.read(tmp_path / "d.rds")
    with pytest.raises(st.InputError, match="must be an R object"):
        st.r.from_r("d.rds")


@live("lme4")
def test_frames_formulas_and_contrasts_give_the_fit_of_r(r):
    data = r("""local({
      d <- airquality; d$heat <- cut(d$Solar.R, 3, c("low", "mid", "high")); d$half <- gl(2, 1, 153)
      contrasts(d$heat) <- cbind(rise = -1:1, bend = c(1, -2, 1)); contrasts(d$half) <- "contr.sum"; d
    })""")
    formula = r("Temp ~ Ozone + heat + half + (1 | Month)")
    theirs = r("function(f, d) lme4::fixef(lme4::lmer(f, d))")(formula, data)
    for given in (data, st.r.from_r(data)):
        fit = st.lmer(formula, given)
        assert list(fit.params.index) == list(theirs.names) and fit.nobs == 111
        np.testing.assert_allclose(fit.params, theirs, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(data).dropna(), fit.fittedvalues)
    assert "heat1" in st.lmer(formula, data, contrasts="helmert").params


@live()
def test_a_factor_in_a_dict_stays_a_factor(r):
    data = grouped()
    factor = r(f"gl(3, 1, {len(data)}, c('c', 'b', 'a'))")
    fit = st.lmer("y ~ f + (1 | g)", {"y": data["y"], "g": data["g"], "f": factor})
    assert list(fit.params.index) == ["(Intercept)", "fb", "fa"]


@live()
def test_series_keep_their_times(r):
    assert st.r.from_r(r("AirPassengers")).index[-1] == pd.Period("1960-12", "M")
    assert st.r.from_r(r("ts(1:9, start = c(2000, 3), frequency = 4)")).index[2] == pd.Period(
        "2001Q1"
    )
    assert st.r.from_r(r("Nile")).index[0] == 1871
    stocks = r("diff(log(EuStockMarkets))")
    net = st.Network.from_adjacency(1 - np.eye(4), ["FTSE", "DAX", "SMI", "CAC"])
    expected = st.gnar(
        pd.DataFrame(np.asarray(stocks), columns=list(stocks.colnames)), net, [1], intercept="node"
    )
    fit = st.gnar(stocks, net, r("c(1)"), intercept="node")
    np.testing.assert_allclose(fit.params, expected.params)
    assert fit.forecast(2).shape == (2, 4)


@live()
def test_change_points_and_events_from_r(r):
    flow = pd.Series(np.asarray(r("c(Nile)")), range(1871, 1971))
    assert st.changepoints(r("Nile")).pvalue == st.changepoints(flow).pvalue
    rng = np.random.default_rng(0)
    hours = np.repeat(np.arange(24 * 200), rng.poisson(rng.gamma(2, size=800).repeat(6)))
    events = r("function(h) as.POSIXct('2020-01-01', tz = 'UTC') + 3600 * unlist(h)")(
        hours.tolist()
    )
    same = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(hours, "h")
    np.testing.assert_allclose(*(st.point_acf(x, period="D", bins=4).acf for x in (events, same)))


# a -> b with weight 2, b -> c with weight 4, and d alone. Row i of `w` holds who influences i.
_WEIGHTS = "w <- matrix(0, 4, 4, dimnames = rep(list(letters[1:4]), 2)); w[2, 1] <- 2; w[3, 2] <- 4"


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(
            "igraph::graph_from_adjacency_matrix(t(w), weighted = TRUE)", marks=live("igraph")
        ),
        pytest.param("spdep::mat2listw(w)", marks=live("spdep")),
        pytest.param("GNAR::matrixtoGNAR(t(w))", marks=live("GNAR")),
    ],
)
def test_networks_keep_their_direction_and_weights(r, code):
    net = st.r.from_r(r(f"local({{ {_WEIGHTS}; suppressWarnings({code}) }})"))
    assert net.distances().toarray().tolist() == [[0] * 4, [0.5, 0, 0, 0], [0, 0.25, 0, 0], [0] * 4]
    assert list(net.nodes) == (list(range(4)) if "GNAR" in code else list("abcd"))


@live("spdep", "igraph")
def test_undirected_networks(r):
    grid = st.r.from_r(r("spdep::cell2nb(2, 3)"))
    ring = st.r.from_r(r("local({ g <- igraph::make_ring(5); igraph::V(g); g })"))
    assert not grid.directed and grid.distances().nnz == 14 and grid.nodes[1] == "2:1"
    assert not ring.directed and ring.distances().nnz == 10


@live("surveillance")
def test_counts_of_surveillance(r):
    counts = r(
        "local({ data(measlesWeserEms, package = 'surveillance', envir = environment()); measlesWeserEms })"
    )
    borders = r("function(x) 1 * (x@neighbourhood == 1)")(counts)
    labels = list(counts.do_slot("observed").colnames)
    plain = pd.DataFrame(np.asarray(counts.do_slot("observed")), columns=labels)
    expected = st.pnar(plain, st.Network.from_adjacency(np.asarray(borders), labels))
    fit = st.pnar(counts, borders)
    assert fit.llf == pytest.approx(expected.llf, rel=1e-12) and fit.forecast(1).shape == (1, 17)


@live("GNAR")
@pytest.mark.parametrize(
    "call",
    [
        "GNARfit(y, fiveNet)",
        "GNARfit(replace(y, c(1, 230), NA), fiveNet, 2, c(2, 0), globalalpha = FALSE)",
        "GNARXfit(y, fiveNet, 1, 1, xvts = list(y[200:1, ], sin(y)), lambdaOrder = c(3, 0))",
    ],
)
def test_a_model_of_gnar_becomes_a_native_fit(r, call):
    model = r(f"local({{ y <- GNAR::fiveVTS; fiveNet <- GNAR::fiveNet; GNAR::{call} }})")
    np.testing.assert_allclose(st.r.from_r(model).params, r("coef")(model), rtol=1e-8, atol=1e-10)


@live("lme4", "glmmTMB")
@pytest.mark.parametrize(
    "call",
    [
        "lme4::lmer(log(Reaction) ~ poly(Days, 2) + (Days || Subject), sleep, weights = Days + 1)",
        "lme4::lmer(Temp ~ Ozone + (1 | Month), airquality, REML = FALSE, subset = Day > 3)",
        "lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), herds, binomial,"
        " contrasts = list(period = contr.helmert(4)), offset = log(size) / 9)",
        "glmmTMB::glmmTMB(count ~ mined + (1 | site), glmmTMB::Salamanders, glmmTMB::nbinom2,"
        " ~ mined, ~ cover, offset = DOP / 9, contrasts = list(mined = 'contr.sum'))",
    ],
)
def test_a_mixed_model_becomes_a_native_fit(r, call):
    model = r(f"local({{ sleep <- lme4::sleepstudy; herds <- lme4::cbpp; {call} }})")
    beta = r("function(m) if (isS4(m)) lme4::fixef(m) else lme4::fixef(m)$cond")(model)
    fit = st.r.from_r(model)
    assert list(fit.params.index) == list(beta.names)
    assert (np.abs(fit.params - np.asarray(beta)) < 0.02 * fit.bse).all()
    assert fit.llf == pytest.approx(r("logLik")(model)[0], abs=2e-3)


@live("lme4")
@pytest.mark.parametrize(
    ("term", "afterwards"), [("poly(Days, 2)", "d$Days <- rev(d$Days)"), ("cut(Days, 3)", "")]
)
def test_the_model_frame_stands_in_for_data_that_cannot_be_used(r, term, afterwards):
    model = r(f"""local({{
      d <- lme4::sleepstudy; m <- lme4::lmer(log(Reaction) ~ {term} + (1 | Subject), d); {afterwards}
      m
    }})""")
    with pytest.warns(st.StateraWarning, match="model frame"):
        fit = st.r.from_r(model)
    np.testing.assert_allclose(fit.params, r("lme4::fixef")(model), rtol=1e-5)


@live("lme4")
def test_what_cannot_be_read_is_named(r, tmp_path):
    with pytest.raises(st.InputError, match="class 'lm'"):
        st.r.from_r(r("lm(dist ~ speed, cars)"))
    with pytest.raises(st.InputError, match="as.POSIXct"):
        st.r.from_r(r("as.POSIXlt('2020-01-01')"))
    st.lmer("y ~ x + (1 | g)", grouped()).to_r(tmp_path / "fit.rds")
    with pytest.raises(st.InputError, match="only R can open"):
        st.r.read(tmp_path / "fit.rds")
