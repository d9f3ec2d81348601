import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import statera as st
from statera._r import session
from statera.mixed import FormulaError
from statera.mixed.building import build_model, specify
from statera.mixed.formula.syntax import deparse, parse
from statera.mixed.formula.terms import read_formula, read_side_formula
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import SCRIPTS


def table(n=120):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 3, n),
            "k": rng.choice([2, 10, 100_000], n),
            "f": rng.choice(["b", "A", "é"], n),
            "h": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "unused", "hi"]),
            "o": pd.Categorical(rng.integers(5, size=n), ordered=True),
            "flag": rng.random(n) < 0.5,
            "my `x` é": rng.normal(size=n),
            "g": np.arange(n) % 6,
        }
    )


DATA = table()


def matrices(formula):
    return build_model(specify(formula, DATA, "gaussian", 1, None, None, None, None))[0].matrices


def assert_equals_r(terms, contrasts=None):
    formula = f"y ~ {terms} + (1 | g)"
    spec = specify(formula, DATA, "gaussian", 1, None, None, None, None, contrasts=contrasts)
    ours, names = build_model(spec)[0].matrices, FormulaInR(spec.formula, spec.raw)
    arguments = {k: v for k, v in names.arguments().items() if k != "left"}
    arguments["contrasts"] = names.contrasts()
    theirs = session.run_script(SCRIPTS, "design_matrix", arguments, ["lme4"]).value
    assert ours.columns == [names.from_r(n) for n in (theirs["names"] if ours.columns else [])]
    np.testing.assert_allclose(ours.x, theirs["x"], atol=1e-10)


@pytest.mark.live_r("lme4")
@pytest.mark.parametrize(
    "terms",
    [
        "f:h",
        "0 + f:h",
        "f * h * x",
        "x:f + h",
        "h + f:h",
        "f/x",
        "(f + h)/x",
        "x + f - 1",
        "0 + x + x:f",
        "(x + z + f)^2 - x:z",
        "o * flag",
        "0 + flag",
        "0 + o",
        "factor(k) + ordered(k):x",
        "poly(x, 3) * h",
        "poly(z, degree = 2, raw = TRUE)",
        "poly(x, 1)",
        "ns(x, 1) + ns(z, df = 2)",
        "ns(x, knots = c(0.5, -0.5)) + bs(z, degree = 2, knots = 1.5)",
        "ns(x, df = 3, Boundary.knots = c(-1, 1))",
        "ns(x, 5) * h + ns(log(z), 3)",
        "bs(x) + bs(z, 6)",
        "bs(x, df = 4, degree = 1):h",
        "I(x**2) + (x + z + f)**2",
        "scale(x) + scale(z, scale = FALSE)",
        "I(x^2) + I(-x^2 + 2*z/3 - 1e-4) + I((x + z)^2)",
        "log(z) + log(z, 2) + sqrt(abs(x)) + sin(2 * pi * x)",
        'I(x > 0) + I(f == "A")',
        "relevel(factor(f), ref = 'b')",
        r"`my \`x\` é` * f",
        "x + offset(z)",
        "-1",
        ". - g - k",
        "f + x %in% f + (z + flag) %in% h",
        "round(x, 1) + round(10 * z, -1) + floor(z) + I(k %% 3) + I(k %/% 7) + pmax(x, 0)",
        "as.numeric(o) + as.numeric(factor(f)) + as.numeric(flag) + as.integer(z)",
        "dummy(f, 'b') + dummy(o) + lme4::dummy(factor(k), c('10', '2'))",
        "ifelse(x > 0, log(x), -1) + ifelse(z > 2, 'hi', ifelse(flag, 'a', 'B'))",
        "I(x > 0 & z < 2) + I(!flag | f == 'A') + I(f %in% c('A', 'b')) + I(k %in% c(2, 1e5))",
        "splines::ns(x, 3) + stats::poly(z, 2, raw = T)",
        "I((x - mean(x)) / sd(x, na.rm = TRUE)) + I(z - median(z))",
        "C(f, sum) * x + C(h, contr.helmert) + C(k, 'Sum') + C(o, treatment, base = 2) + C(flag)",
    ],
)
def test_model_matrix_equals_r(terms):
    assert_equals_r(terms)


_ONE_CONTRAST = pd.DataFrame({"vs": [2.0, -1, -1]}, ["é", "A", "b"])


@pytest.mark.live_r("lme4")
@pytest.mark.parametrize(
    "contrasts",
    [
        "sum",
        {"f": "contr.helmert", "o": "SAS", "factor(k)": "poly"},
        {"f": [[1, 0], [0, 2], [-1, -2]], "h": [-0.5, 0.5]},
        {"f": _ONE_CONTRAST},
    ],
)
def test_contrasts_equal_r(contrasts):
    assert_equals_r("f * h + o + flag:x + factor(k)", contrasts)


@pytest.mark.parametrize(
    ("contrasts", "message"),
    [
        ({"x": "sum"}, "holds numbers"),
        ({"g": "sum"}, "the fixed effects use 'f', 'x'"),
        ({"f": "summ"}, "one of"),
        ({"f": np.eye(3)}, "at most 2"),
        ({"f": [1, -1]}, "2 entries"),
        (["sum"], "dict by factor"),
    ],
)
def test_bad_contrasts_are_refused(contrasts, message):
    with pytest.raises(st.InputError, match=message):
        st.lmer("y ~ f + x + (1 | g)", DATA, contrasts=contrasts)


def test_new_rows_use_the_levels_and_means_of_the_fit():
    terms = (
        "C(f, sum) + as.numeric(factor(k)) + dummy(h, 'hi') + I(x - mean(x)) + splines::ns(z, 2)"
    )
    fit = st.lmer(f"y ~ {terms} + (1 | g)", DATA)
    np.testing.assert_allclose(fit.predict(DATA.iloc[[5]]), fit.predict().iloc[[5]])


def test_covariance_terms_and_further_formulas():
    main = read_formula("y ~ offset(z) + x - 1 + cs(0 + f | g) + diag(x | h) + ar1(o + 0 | k)")
    kinds = [(bar.structure, bar.independent) for bar in main.bars]
    assert kinds == [("cs", False), ("us", True), ("ar1", False)]
    side = read_side_formula("~ .", main)
    assert (side.fixed, side.bars, side.offsets) == (main.fixed, main.bars, ())
    assert not read_side_formula("~0", main).fixed.intercept


_terms = some.recursive(
    some.sampled_from(["x", "z", "f", "h", "flag", "poly(z, 2)", "ordered(k)"]),
    lambda inner: some.builds("({} {} {})".format, inner, some.sampled_from("+*:/"), inner),
    max_leaves=5,
)


@pytest.mark.live_r("lme4")
@settings(max_examples=150)
@given(first=_terms, second=_terms, ending=some.sampled_from(["", " - 1", " - f", " - x:f + 0"]))
def test_random_model_matrices_equal_r(first, second, ending):
    assert_equals_r(f"{first} + {second}{ending}")


@pytest.mark.live_r("lme4", "glmmTMB")
@pytest.mark.parametrize("spline", ["ns(x, 4)", "bs(x, 5)"])
@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("gamma", "log")])
def test_spline_fits_agree_with_r(spline, family, link):
    data = DATA.assign(y=DATA["z"] + DATA["g"], x=DATA["x"].mask(DATA.index == 3))
    st.glmer(f"y ~ {spline} + (1 | g)", data, family, link=link).compare_r().raise_if_failed()


def test_a_natural_spline_equals_its_truncated_power_form_beyond_the_data_too():
    knots = DATA["x"].quantile([0, 1 / 3, 2 / 3, 1]).to_numpy()

    def with_powers(table):
        cubes = np.maximum(table[["x"]].to_numpy() - knots, 0) ** 3
        d = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
        return table.assign(a=d[:, 0] - d[:, 2], b=d[:, 1] - d[:, 2])

    data = with_powers(DATA.assign(y=DATA["y"] + DATA["g"]))
    new = with_powers(pd.DataFrame({"x": [-9, -0.1, np.nan, 1, 9], "g": 0}))
    fits = [st.lmer(f"y ~ {terms} + (1 | g)", data) for terms in ("ns(x, 3)", "x + a + b")]
    np.testing.assert_allclose(*(fit.predict(new) for fit in fits), atol=1e-6)


def test_splines_name_tied_knots_and_extrapolation():
    with pytest.raises(st.InputError, match="knots that coincide"):
        matrices("y ~ ns(k, 6) + (1 | g)")
    fit = st.lmer("y ~ bs(x) + (1 | g)", DATA.assign(y=DATA["y"] + DATA["g"]))
    with pytest.warns(st.DataWarning, match="extrapolates a polynomial in 1 row"):
        fit.predict({"x": [0, 9], "g": [0, 0]})


@pytest.mark.parametrize("terms", ["f + (1 | g)", "(1 | f)"])
@pytest.mark.parametrize("cell", ["", "b "])
def test_blank_and_padded_levels_warn(terms, cell):
    data = DATA.assign(f=DATA["f"].mask(DATA.index < 9, cell))
    with pytest.warns(st.DataWarning, match=f"differ only by spaces, case or type: .*{cell!r}"):
        build_model(specify(f"y ~ {terms}", data, "gaussian", 1, None, None, None, None))


def test_the_cell_that_made_numbers_text_is_named():
    with pytest.raises(st.InputError, match="numbers as text, such as 'n/a'"):
        st.lmer("y ~ x + (1 | g)", DATA.assign(x=["n/a", *DATA["x"][1:].astype(str)]))


def test_sparse_columns_are_read_as_dense_ones():
    data = DATA.assign(y=DATA["y"] + DATA["g"])
    sparse = data.astype({"x": "Sparse[float]", "flag": "Sparse[bool]", "g": "Sparse[int]"})
    pd.testing.assert_series_equal(
        *(st.lmer("y ~ x + flag + (1 | g)", each).params for each in (data, sparse))
    )


def test_names_order_and_contrasts_without_r():
    found = matrices("y ~ x:h + f + flag + (1 | g)")
    assert found.columns == ["(Intercept)", "fb", "fé", "flagTRUE", "x:hlo", "x:hhi"]
    np.testing.assert_array_equal(found.x[:, 5], DATA["x"] * (DATA["h"] == "hi"))


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(x | g)", {"g": [["(Intercept)", "x"]]}),
        ("(0 + x | g)", {"g": [["x"]]}),
        ("x | g", {"g": [["(Intercept)", "x"]]}),
        ("us(1 | g) + diag(0 + x + z | g)", {"g": [["(Intercept)"], ["x"], ["z"]]}),
        ("(x + h || g)", {"g": [["(Intercept)"], ["x"], ["hhi"]]}),
        ("(1 | g) + (0 + x + z | g)", {"g": [["(Intercept)"], ["x", "z"]]}),
        ("(1 | g/f/h)", {name: [["(Intercept)"]] for name in ("h:f:g", "f:g", "g")}),
        ("(1 | g:f) + (1 | h)", {"g:f": [["(Intercept)"]], "h": [["(Intercept)"]]}),
    ],
)
def test_random_structures(bars, expected):
    groupings = matrices(f"y ~ {bars}").groupings
    assert {g.name: [g.columns[block] for block in g.blocks] for g in groupings} == expected


@pytest.mark.parametrize(
    ("formula", "message", "position"),
    [
        ("y ~ x + (1 | g", "Expected '\\)'", 15),
        ("y ~ x z + (1 | g)", "an operator", 7),
        ("y ~ x + + ", "formula ends", 11),
        ("y x", "Expected '~'", 3),
        ("y ~ (x | g | f)", "parentheses", 8),
        ("y ~ x * (1 | g)", "on its own", 9),
        ("y ~ x^2 + (1 | g)", r"I\(x\^2\)", 6),
        ("y ~ `x + (1 | g)", "never closed", 5),
        ("y ~ x", "needs a random term", 6),
        ("y ~ (0 | g)", "no effects", 8),
        ("y ~ system('ls') + (1 | g)", "not allowed", 5),
        ("y ~ I(__import__('os')) + (1 | g)", "Unexpected '_'", 7),
        ("y ~ I(x$a) + (1 | g)", "Unexpected", 8),
        ("y ~ poly(x, log(z)) + (1 | g)", "written out", 13),
        ("y ~ (. | g)", "among the fixed effects", 6),
        ("y ~ rr(x | g)", "one of us, diag, cs, ar1", 5),
        ("y ~ toep(x | g)", "no intercept", 12),
        ("y ~ ar1(f | g)", "no intercept", 11),
        ("y ~ I(x %in% z) + (1 | g)", "values out", 14),
        ("y ~ os::system(x) + (1 | g)", "Expected a column", 8),
    ],
)
def test_a_malformed_formula_is_shown_with_its_position(formula, message, position):
    with pytest.raises(FormulaError, match=message) as caught:
        st.glmer(formula, DATA, "gaussian")
    assert f"(position {position})" in str(caught.value)
    assert str(caught.value).splitlines()[-1] == " " * (position + 1) + "^"


@pytest.mark.parametrize(
    "terms",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 5000 + "x)",
        "I(x" + " - x + x" * 2000 + ")",
        "*".join(f"I(x + {k})" for k in range(40)),
        "(" + "+".join(f"I(x + {k})" for k in range(60)) + ")^30",
        "factor(x):factor(z)",
        "poly(x, 1e9)",
        "ns(x, 1e9)",
        "x + " * 10_000 + "x",
    ],
    ids=range(9),
)
def test_oversized_formulas_are_refused(terms):
    with pytest.raises(st.InputError, match="more than|limit|longer|whole number"):
        matrices(f"y ~ {terms} + (1 | g)")


_pieces = some.sampled_from(
    [
        *"xzfhgo01()|+-*:/^,~=`'\\ ",
        "flag",
        "||",
        "2",
        "I(",
        "log(",
        "poly(",
        "scale(",
        "factor(",
        "offset(",
        "cbind(",
        "relevel(",
        "==",
        "TRUE",
        "(1|g)",
        "'A'",
        "1e308",
    ]
)
_expressions = some.recursive(
    some.sampled_from(["x", "z", "f", "o", "flag", "g", "0", "1", "2", "'A'", "TRUE"]),
    lambda inner: (
        some.builds(
            "{}{}{}".format,
            inner,
            some.sampled_from([*"+-*/:^|,>&", "==", "||", "%in%", "%%"]),
            inner,
        )
        | some.builds(
            "{}({})".format,
            some.sampled_from(
                ["", "-", "I", "log", "poly", "scale", "factor", "offset", "relevel", "ordered"]
                + [
                    "ns",
                    "bs",
                    "!",
                    "C",
                    "dummy",
                    "ifelse",
                    "as.numeric",
                    "round",
                    "sd",
                    "c",
                    "diag",
                ]
            ),
            inner,
        )
    ),
    max_leaves=6,
)


@settings(max_examples=600)
@given(text=some.lists(_pieces, max_size=12).map("".join) | some.text(max_size=20) | _expressions)
def test_fuzzed_formulas_build_or_raise_an_input_error(text):
    for formula in (
        text,
        f"y ~ {text} + (1 | g)",
        f"{text} ~ (1 | g)",
        f"y ~ ({text} | g)",
        f"y ~ (1 | {text})",
    ):
        try:
            found = matrices(formula)
        except st.InputError:
            continue
        assert np.isfinite(found.x).all() and found.x.shape == (len(DATA), len(found.columns))
        printed = "{} ~ {}".format(*map(deparse, parse(formula)))
        assert matrices(printed).columns == found.columns
