import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import statera as st
from statera.mixed import FormulaError
from statera.mixed.api import build_model, specify
from statera.mixed.formula.syntax import deparse, parse
from statera.r import session
from statera.r.formula_bridge import FormulaInR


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


def assert_equals_r(terms):
    spec = specify(f"y ~ {terms} + (1 | g)", DATA, "gaussian", 1, None, None, None, None)
    ours, names = build_model(spec)[0].matrices, FormulaInR(spec.formula, spec.raw)
    arguments = {k: v for k, v in names.arguments().items() if k != "left"}
    theirs = session.run_script("formula", "design_matrix", arguments, ["lme4"]).value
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
        "scale(x) + scale(z, scale = FALSE)",
        "I(x^2) + I(-x^2 + 2*z/3 - 1e-4) + I((x + z)^2)",
        "log(z) + log(z, 2) + sqrt(abs(x)) + sin(2 * pi * x)",
        'I(x > 0) + I(f == "A")',
        "relevel(factor(f), ref = 'b')",
        r"`my \`x\` é` * f",
        "x + offset(z)",
        "-1",
    ],
)
def test_model_matrix_equals_r(terms):
    assert_equals_r(terms)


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


def test_names_order_and_contrasts_without_r():
    found = matrices("y ~ x:h + f + flag + (1 | g)")
    assert found.columns == ["(Intercept)", "fb", "fé", "flagTRUE", "x:hlo", "x:hhi"]
    np.testing.assert_array_equal(found.x[:, 5], DATA["x"] * (DATA["h"] == "hi"))


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(x | g)", {"g": [["(Intercept)", "x"]]}),
        ("(0 + x | g)", {"g": [["x"]]}),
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
        ("y ~ x + 1 | g", "parentheses", 11),
        ("y ~ x * (1 | g)", "on its own", 9),
        ("y ~ x^2 + (1 | g)", r"I\(x\^2\)", 6),
        ("y ~ `x + (1 | g)", "never closed", 5),
        ("y ~ x", "needs a random term", 6),
        ("y ~ (0 | g)", "no effects", 8),
        ("y ~ system('ls') + (1 | g)", "not allowed", 5),
        ("y ~ I(__import__('os')) + (1 | g)", "Unexpected '_'", 7),
        ("y ~ I(x$a) + (1 | g)", "Unexpected", 8),
        ("y ~ poly(x, log(z)) + (1 | g)", "written out", 13),
        ("y ~ . + (1 | g)", "name the columns", 5),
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
        "x + " * 10_000 + "x",
    ],
    ids=range(8),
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
        some.builds("{}{}{}".format, inner, some.sampled_from([*"+-*/:^|,>", "==", "||"]), inner)
        | some.builds(
            "{}({})".format,
            some.sampled_from(
                ["", "-", "I", "log", "poly", "scale", "factor", "offset", "relevel", "ordered"]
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
