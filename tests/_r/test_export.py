"""R's own objects at our estimate, and scripts for a reader."""

# ruff: noqa: E501
import os
import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera._core.errors import silenced
from statera._core.results import Result
from statera._r import session
from statera._r.exportable import Exportable
from statera.mixed.inputs import Specification
from tests import analyses
from tests.mixed.twins import grouped

live = pytest.mark.live_r
ODD = {"x": 'poids "net"); stop("ran") # é', "g": "l'école", "f": "my`factor", "y": "réponse"}
ODD_LEVEL = "'); stop('ran') # 東\\"


@pytest.fixture
def r():
    return pytest.importorskip("rpy2.robjects").r


def quoted(name):
    return "`" + ODD[name].replace("`", "\\`") + "`"


def odd_fit():
    data = grouped().replace({"f": {"c": ODD_LEVEL}}).rename(columns=ODD)
    formula = f"{quoted('y')} ~ {quoted('x')} + {quoted('f')} + (1 | {quoted('g')})"
    return st.lmer(formula, data, contrasts={ODD["f"]: "sum"})


def network_series():
    y, net = analyses._counts()
    names = [f"{ODD_LEVEL}{node}" for node in net.nodes]
    return y.set_axis(names, axis=1), st.Network.from_adjacency(net.weights().toarray().T, names)


def gnar_fit():
    y, net = network_series()
    return st.gnar((y - y.mean()).mask(np.eye(*y.shape, dtype=bool)), net, [2, 1])


def pnar_fit():
    return st.pnar(*network_series(), p=2, covariates=np.arange(12.0) % 3)


def quietly(function, *arguments, **options):
    with silenced(st.DataWarning):
        return function(*arguments, **options)


def with_gaps():
    data = grouped("gamma", "log")
    return data.assign(
        x=data["x"].mask(data.index % 40 == 1), zero=(data.index % 9 > 0) * data["w"]
    )


MIXED = {
    "slopes": ("lmerModLmerTest", lambda: st.lmer("y ~ x * f + (x | g) + (1 | h)", grouped())),
    "odd names": ("lmerModLmerTest", odd_fit),
    "functions": (
        "lmerModLmerTest",
        lambda: st.lmer(
            "log(y) ~ poly(x, 2) + C(h, sum) + ifelse(w > 1, 'b', 'C') + ns(w, 2) + I(x > 1 | w > 1.5)"
            " + f + (1 + w || g)",
            with_gaps(),
            REML=False,
            weights="zero",
            offset=with_gaps()["w"] / 3,
            contrasts={"f": np.array([[1, 0], [2, 5], [-3, 1]])},
        ),
    ),
    "poisson": ("glmerMod", lambda: st.glmer("y ~ x + f + (1 | g/h)", grouped(), "poisson")),
    "factor slopes": ("glmmTMB", lambda: st.glmer("y ~ x + (f || g)", grouped(), "poisson")),
    "gamma": (
        "glmmTMB",
        lambda: st.glmer("y ~ exp(x / 3) + f + (x | g)", with_gaps(), "gamma", link="log"),
    ),
    "precisions": (
        "glmmTMB",
        lambda: st.glmer("y ~ x + (1 | g)", grouped(), "gaussian", weights="w", dispformula="~ f"),
    ),
    "collinear": (
        "glmmTMB",
        lambda: quietly(st.glmer, "y ~ x + I(2 * x) + f + (1 | g)", grouped(), "nbinom2", theta=9),
    ),
    "joint mode": ("glmerMod", lambda: st.glmer("y ~ x + (1 | g)", grouped(), "poisson", nAGQ=0)),
    "fixed size": (
        "glmmTMB",
        lambda: st.glmer("y ~ x + (1 | g)", grouped(), "negative_binomial", theta=3),
    ),
}


@live("lme4", "lmerTest", "glmmTMB")
@pytest.mark.filterwarnings("ignore:glmmTMB finds the likelihood flat")
@pytest.mark.parametrize("name", MIXED)
def test_a_mixed_model_is_held_by_its_package(r, name, tmp_path):
    kind, make = MIXED[name]
    fit = make()
    read = r("""function(m) list(
      if (isS4(m)) logLik(m) else -m$fit$objective, if (isS4(m)) lme4::fixef(m) else lme4::fixef(m)$cond,
      sqrt(diag(as.matrix(if (isS4(m)) vcov(m) else vcov(m)$cond))), na.omit(fitted(m))
    )""")
    made = fit.to_r()
    assert "Random effects" in str(r("summary")(made))
    llf, beta, errors, fitted = map(np.asarray, read(made))
    assert made.rclass[0] == kind and llf[0] == pytest.approx(fit.llf, abs=1e-4)
    np.testing.assert_allclose(beta, fit.params, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(fit.record().estimate.cov_beta)), rtol=1e-2)
    np.testing.assert_allclose(fitted, fit.fittedvalues, rtol=1e-4, atol=1e-6)

    run = r(
        "function(path) local({ capture.output(suppressMessages(source(path, TRUE, chdir = TRUE))); both$R })"
    )
    theirs = np.asarray(run(str(fit.export_r(tmp_path))))
    np.testing.assert_allclose(theirs[: len(beta)], beta, atol=5e-3)


STRUCTURED = {
    "lme": (
        "nlme::BodyWeight",
        "weight ~ Time * Diet + (Time | Rat)",
        {"correlation": "corCAR1(form = ~ Time | Rat)", "dispformula": "~ Diet + Time"},
    ),
    "gls": (
        "nlme::Orthodont",
        "distance ~ Sex * I(age - 11)",
        {"correlation": "corSymm(form = ~ age | Subject)", "dispformula": "~ factor(age)"},
    ),
    "gam": ("CO2", "log(uptake) ~ Type + s(log(conc), by = Type) + (1 | Plant)", {}),
    "clmm": ("ordinal::wine", "rating ~ temp + contact + (1 | judge)", {"family": "ordinal"}),
    "glmmTMB": ("nlme::Ovary", "follicles ~ Time + ou(0 + round(9 * Time) | Mare)", {}),
}


@live("nlme", "mgcv", "ordinal", "glmmTMB")
@pytest.mark.parametrize("kind", STRUCTURED)
def test_a_model_beyond_lme4_is_held_by_its_package(r, kind, tmp_path):
    """`to_r` itself warns, and so fails here, if R's likelihood or curves differ from ours."""
    data, formula, options = STRUCTURED[kind]
    fit = st.glmer(formula, r(data), **{"family": "gaussian"} | options)
    run = r(
        "function(path) local({ capture.output(source(path, TRUE, chdir = TRUE)); list(both$difference, AIC(fit)) })"
    )
    differences, aic = run(str(fit.export_r(tmp_path)))
    made = fit.to_r()
    assert made.rclass[0] == kind and np.abs(differences).max() < 5e-3
    if kind != "gam":  # whose AIC allows for the estimation of the smoothing parameters
        assert r("AIC")(made)[0] == pytest.approx(aic[0], abs=1e-3)


def test_a_term_that_r_lacks_is_never_left_out(tmp_path):
    data = grouped()
    related = pd.DataFrame(0.7 * np.eye(data["g"].nunique()) + 0.3, *[np.unique(data["g"])] * 2)
    for fit in (
        st.lmer("y ~ spatial(x, w) + (1 | g)", data),
        st.lmer("y ~ x + (1 | g)", data, structures={"g": related}),
        st.lmer("y ~ s(w) + (x | g)", data),
    ):
        with pytest.warns(st.StateraWarning, match="refits nothing"):
            assert "fit <-" not in fit.export_r(tmp_path).read_text()


@live("lme4")
def test_a_comparison_holds_the_short_script(tmp_path):
    fit = st.glmer("y ~ x + (1 | g)", grouped(), "poisson")
    comparison = fit.compare_r()
    assert comparison.r_code == fit.export_r(tmp_path).read_text()
    assert "y ~ x + (1 | g)" in comparison.r_code and "y ~ x" not in comparison.r_source


@live("lme4", "glmmTMB")
def test_vanishing_residuals_are_no_disagreement():
    week, g = np.tile(np.arange(3), 12), np.arange(36) // 3
    y = 1e-4 * np.random.default_rng(3).normal(size=(12, 3)).cumsum(axis=1).ravel()
    formula = "y ~ week + us(0 + factor(week) | g)"
    fit = st.glmer(formula, {"y": y, "week": week, "g": g}, "gaussian", dispformula="~ 0")
    fit.compare_r().raise_if_failed()


@live("lmerTest")
def test_the_degrees_of_freedom_are_those_of_lmertest(r):
    made = MIXED["slopes"][1]().to_r()
    compare = r(
        "function(m) sapply(list(m, update(m)), function(x) c(coef(summary(x))[, 'df'], anova(x)$DenDF))"
    )
    ours, theirs = np.asarray(compare(made)).T
    np.testing.assert_allclose(ours, theirs, rtol=5e-3)


@live("lme4")
def test_a_wrong_estimate_is_noticed():
    fit = st.glmer("y ~ x + (1 | g)", grouped(), "poisson")
    fit._estimate = replace(fit._estimate, beta=1.05 * fit._estimate.beta)
    with pytest.warns(st.StateraWarning, match="At the same estimate, R's log-likelihood"):
        fit.to_r()


@pytest.mark.parametrize(
    "make", [pytest.param(gnar_fit, marks=live("GNAR")), pytest.param(pnar_fit, marks=live("PNAR"))]
)
def test_a_network_model_equals_the_fit_of_its_package(r, make, tmp_path):
    fit = make()
    same = r("""function(m, path) local({
      capture.output(source(path, TRUE, chdir = TRUE), summary(m)); isTRUE(all.equal(m, fit, tolerance = 1e-4))
    })""")
    assert same(fit.to_r(), str(fit.export_r(tmp_path)))[0]


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(odd_fit, marks=live("lme4")),
        pytest.param(gnar_fit, marks=live("GNAR")),
        pytest.param(pnar_fit, marks=live("PNAR")),
    ],
)
def test_a_script_runs_in_a_clean_r(make, tmp_path):
    script = make().export_r(tmp_path / "for the referee")
    text = script.read_text("ascii")
    assert len(text.splitlines()) <= 30 and "stop(" not in text
    env = {
        "PATH": os.environ["PATH"],
        "LC_ALL": "C",
        "R_LIBS_USER": os.environ.get("R_LIBS_USER", ""),
    }
    done = subprocess.run(["Rscript", "--vanilla", script], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    rows = [line for line in done.stdout.partition("In statera")[0].splitlines()[1:] if line]
    assert len(rows) > 3 and all(abs(float(row.split()[-1])) < 1e-3 for row in rows)


def test_exporting_needs_no_r_and_keeps_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_call", None)
    odd_fit().export_r(tmp_path)
    data = st.r.read(tmp_path / "model_data.rds")
    assert set(data) == set(ODD.values()) and ODD_LEVEL in data[ODD["f"]].cat.categories
    np.testing.assert_array_equal(data[ODD["x"]], grouped()["x"])


def test_only_an_earlier_export_is_replaced(tmp_path):
    fit = odd_fit()
    assert fit.export_r(tmp_path / "a") == fit.export_r(tmp_path / "a")
    (tmp_path / "model_data.rds").write_text("mine")
    with pytest.raises(st.InputError, match="did not write"):
        fit.export_r(tmp_path)
    with pytest.raises(st.DataRemovedError):
        fit.remove_data().export_r(tmp_path / "b")


def test_an_unknown_setting_is_never_left_out(tmp_path):
    @dataclass(frozen=True)
    class Later(Specification):
        novelty: str | None = None

    fit = odd_fit()
    fit._spec = Later(**vars(fit._spec), novelty="yes")
    with pytest.warns(st.StateraWarning, match="with its 'novelty'"):
        assert "lmer" not in fit.export_r(tmp_path).read_text()


@live()
def test_results_without_a_class_go_as_data_frames(r, tmp_path):
    y, net = analyses._counts()
    fit = st.gnar(y, net, [1], intercept="node")
    with pytest.warns(st.StateraWarning, match="intercept.*list of data frames"):
        made = fit.to_r()
    tables = st.r.from_r(made)
    assert tables["scalars"]["nobs"].item() == fit.nobs and "intercept" in made.do_slot("note")[0]
    np.testing.assert_array_equal(tables["coef_table"]["Estimate"], fit.params)
    with pytest.warns(st.StateraWarning, match="refits nothing"):
        script = fit.export_r(tmp_path)
    assert "alpha1" in subprocess.check_output(["Rscript", "--vanilla", script], text=True)


def test_every_result_can_go_to_r():
    def heirs(kind):
        return {heir for child in kind.__subclasses__() for heir in (child, *heirs(child))}

    public = {kind for kind in heirs(Result) if not kind.__abstractmethods__}
    assert len(public) > 10 and not {kind for kind in public if not issubclass(kind, Exportable)}


@live("lme4")
def test_without_rpy2_a_child_process_does_the_work(tmp_path):
    code = (
        "import sys; sys.modules['rpy2'] = None\n"
        "from tests._r.test_export import *\n"
        "fit = st.glmer('y ~ x + (1 | g)', grouped(), 'poisson')\n"
        "fit.to_r(sys.argv[1])\n"
        "print(session.run_code('f <- function(p) logLik(readRDS(p))', 'f', {'p': sys.argv[1]}).value[0] - fit.llf)\n"
        "with pytest.raises(st.RError, match='ended without an answer'):\n"
        "    session.run_code('f <- function() quit(status = 3)', 'f', {})\n"
        "with pytest.raises(st.RUnavailableError, match='rpy2'):\n"
        "    fit.to_r()\n"
        "session.require()\n"
    )
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.rds"])
    assert abs(float(said)) < 1e-4
