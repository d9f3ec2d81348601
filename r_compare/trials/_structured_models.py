"""Models of nlme, mgcv, glmmTMB and metafor, each as R writes it and as statera does."""

from typing import Any, NamedTuple


class Example(NamedTuple):
    """`setup` is R code that leaves the data in `d`, and any covariance or graph in `structure`.
    `call` fits in R. `formula` and `options` go to `glmer`; the default family is the Gaussian."""

    name: str
    setup: str
    call: str
    formula: str
    options: dict[str, Any]


_CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
_OVARY = f"{_CYCLE} + (sin(2 * pi * Time) || Mare)"
_GROWTH = "distance ~ Sex * I(age - 11)"
_KNOWN_VARIANCES = {"dispformula": "~ 0 + offset(log(vi))", "REML": True}
_PHYLOGENY = "yi ~ (1 | article) + (1 | esid) + (1 | species) + (1 | species.phy)"

# The models of the external corpus, by its ids. A structure is named by the column that it is for.
CORPUS: dict[str, tuple[str, dict[str, Any]]] = {
    "ovary-ar1": (_OVARY, {"correlation": "corAR1()"}),
    "ovary-arma11": (_OVARY, {"correlation": "corARMA(p = 1, q = 1)"}),
    "orthodont-varident": (
        f"{_GROWTH} + (I(age - 11) | Subject)",
        {"dispformula": "~ Sex", "REML": True},
    ),
    "orthodont-mmrm": (
        _GROWTH,
        {"correlation": "corSymm(form = ~ 1 | Subject)", "dispformula": "~ factor(age)"}
        | {"REML": True},
    ),
    "wheat2-spher": (
        "yield ~ variety - 1",
        {"correlation": "corSpher(c(28, 0.2), form = ~ latitude + longitude, nugget = TRUE)"},
    ),
    "lakehuron-ar1": (
        "level ~ I(year - 1920)",
        {"correlation": "corAR1(form = ~ year)", "REML": False},
    ),
    "mcycle-s": ("accel ~ s(times, k = 20)", {}),
    "co2-hgam": ("log(uptake) ~ s(log(conc), k = 5, bs = 'tp') + s(Plant, k = 12, bs = 're')", {}),
    "brain-gamma-2d": ("medFPQ ~ s(Y, X, k = 100)", {"family": "gamma", "link": "log"}),
    "mack-tweedie-2d": (
        "egg.count ~ s(lon, lat, k = 100) + s(I(b.depth^0.5)) + s(c.dist) + s(temp.20m) "
        "+ offset(log.net.area)",
        {"family": "tweedie"},
    ),
    "sitka-gamm4": ("log.size ~ s(days) + ozone + (1 | id.num)", {}),
    "columbus-mrf": ("crime ~ s(district, bs = 'mrf')", {"structures": "district"}),
    "scotlip-icar": (
        "cases ~ I(prop.ag/10) + offset(log(expec)) + s(area, bs = 'mrf', k = 55)",
        {"family": "poisson", "structures": "area"},
    ),
    "gryphon-animal": ("BWT ~ 1 + (1 | ID)", {"structures": "ID"}),
    "lim2014-phylo": (_PHYLOGENY, {"structures": "species.phy", **_KNOWN_VARIANCES}),
    "volcano-exp": ("z ~ 1 + exp(numFactor(x, y) + 0 | group)", {"REML": False}),
    "hessianfly-exp": (
        "cbind(y, n - y) ~ gen + (1 | block) + exp(numFactor(long, lat) + 0 | group)",
        {"family": "binomial"},
    ),
    "orthodont-toep": (
        f"{_GROWTH} + toep(factor(age) + 0 | Subject)",
        {"dispformula": "~ 0", "REML": False},
    ),
}


def _nlme(name: str, data: str, fixed: str, random: str, correlation: str) -> Example:
    """`random` is a term such as "Time | Rat", or empty for gls."""
    call = f"gls({fixed}, d, correlation = {correlation})"
    if random:
        call = f"lme({fixed}, d, random = ~ {random}, correlation = {correlation})"
    formula = f"{fixed} + ({random})" if random else fixed
    return Example(name, f"d <- {data}", call, formula, {"correlation": correlation})


def _mgcv(name: str, setup: str, formula: str, in_r: str = "gaussian", **options: Any) -> Example:
    method = "REML" if options.get("REML", True) else "ML"
    r_formula = formula.replace("'mrf'", "'mrf', xt = list(nb = structure)")
    call = f"gam({r_formula}, data = d, family = {in_r}, method = '{method}')"
    return Example(name, setup, call, formula, options)


def _glmmtmb(name: str, setup: str, formula: str, family: str = "gaussian") -> Example:
    call = f"glmmTMB({formula}, d, family = {family})"
    return Example(name, setup, call, formula, {"family": family, "REML": False})


def _metafor(name: str, table: str) -> Example:
    setup = f"""
      d <- metafor::escalc(measure = "ZCOR", ri = ri, ni = ni, data = metadat::dat.lim2014${table})
      d <- transform(as.data.frame(d), esid = seq_along(yi), species.phy = species)
      structure <- tree_correlation(metadat::dat.lim2014${table}_tree)"""
    call = """rma.mv(yi, vi, random = list(~1 | article, ~1 | esid, ~1 | species, ~1 | species.phy),
      R = list(species.phy = structure), data = d)"""
    return Example(name, setup, call, _PHYLOGENY, {"structures": "species.phy", **_KNOWN_VARIANCES})


def _sim(arguments: str) -> str:
    return f"set.seed(2); d <- mgcv::gamSim({arguments}, verbose = FALSE)"


_RATS = "nlme::BodyWeight", "weight ~ Time * Diet", "Time | Rat"
_WHEAT = "nlme::Wheat2", "yield ~ variety - 1", ""
_PLOTS = "c(28, 0.2), form = ~ latitude + longitude, nugget = TRUE"
_FILTER = "rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * QB"
_FOUR = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"
_COLUMBUS = """data(columb, columb.polys, package = "mgcv", envir = environment()); d <- columb
  structure <- smoothCon(s(district, bs = "mrf", xt = list(polys = columb.polys)), d)[[1]]$xt$nb"""
_SERIES = """set.seed(1); n <- 25
  noise <- MASS::mvrnorm(40, numeric(n), 0.7^as.matrix(dist(1:n)))
  d <- data.frame(y = c(t(noise)) + rnorm(40 * n), t = rep(1:n, 40), group = gl(40, n))"""
_MEUSE = """data(meuse, package = "sp", envir = environment())
  d <- transform(meuse, x = x / 1000, y = y / 1000, group = 1)"""

EXAMPLES = [
    _nlme("ovary-gls", "nlme::Ovary", _CYCLE, "", "corAR1(form = ~ 1 | Mare)"),
    _nlme("ovary-ma2", "nlme::Ovary", _CYCLE, "1 | Mare", "corARMA(q = 2)"),
    _nlme("ovary-car1", "nlme::Ovary", _CYCLE, "1 | Mare", "corCAR1(form = ~ Time)"),
    _nlme("rats-exp", *_RATS, "corExp(form = ~ Time)"),
    _nlme("rats-gaus", *_RATS, "corGaus(form = ~ Time)"),
    _nlme("rats-spher", *_RATS, "corSpher(form = ~ Time)"),
    _nlme("orthodont-cs", "nlme::Orthodont", _GROWTH, "", "corCompSymm(form = ~ 1 | Subject)"),
    _nlme("dialyzer-ar1", "nlme::Dialyzer", _FILTER, "", "corAR1(form = ~ 1 | Subject)"),
    _nlme("wheat2-gaus", *_WHEAT, f"corGaus({_PLOTS})"),
    _nlme("milk-car1", "nlme::Milk", "protein ~ Diet + Time", "1 | Cow", "corCAR1(form = ~ Time)"),
    _nlme("oxboys-ar1", "nlme::Oxboys", "height ~ age + I(age^2)", "1 | Subject", "corAR1()"),
    _mgcv("four-smooths", _sim("1, n = 400, scale = 2"), _FOUR),
    _mgcv("four-smooths-ml", _sim("1, n = 400, scale = 2"), _FOUR, REML=False),
    _mgcv("four-cubic", _sim("1, n = 5000, scale = 2"), _FOUR.replace(")", ", bs = 'cr')")),
    _mgcv(
        "poisson",
        _sim("1, n = 2000, dist = 'poisson', scale = 0.1"),
        _FOUR,
        "poisson",
        family="poisson",
    ),
    _mgcv(
        "binary",
        _sim("1, n = 400, dist = 'binary', scale = 0.33"),
        _FOUR,
        "binomial",
        family="binomial",
    ),
    _mgcv(
        "negative-binomial",
        _sim("1, n = 400") + "; d$y <- rnbinom(400, size = 3, mu = exp(d$f / 5))",
        _FOUR,
        "nb()",
        family="negative_binomial",
    ),
    _mgcv(
        "beta",
        _sim("1, n = 400") + "; mu <- plogis(d$f / 4 - 2); d$y <- rbeta(400, 9 * mu, 9 - 9 * mu)",
        _FOUR,
        "betar(eps = 1e-12)",
        family="beta",
    ),
    _mgcv("surface", _sim("2, n = 500, scale = 0.1") + "$data", "y ~ s(x, z, k = 60)"),
    _mgcv("by-number", _sim("3, n = 400"), "y ~ s(x2, by = x1)"),
    _mgcv("by-factor", _sim("4, n = 400"), "y ~ fac + s(x2, by = fac) + s(x0)"),
    _mgcv("random-effect", _sim("6, n = 400, scale = 2"), f"{_FOUR} + s(fac, bs = 're')"),
    _mgcv(
        "cyclic",
        "d <- data.frame(y = c(nottem), month = c(cycle(nottem)), year = c(time(nottem)))",
        "y ~ s(month, bs = 'cc', k = 12) + s(year, bs = 'cr')",
    ),
    _mgcv(
        "trees-gamma",
        "d <- trees",
        "Volume ~ s(Height) + s(Girth)",
        "Gamma(link = log)",
        family="gamma",
        link="log",
    ),
    _mgcv(
        "columbus-low-rank",
        _COLUMBUS,
        "crime ~ s(district, bs = 'mrf', k = 20) + s(income)",
        structures="district",
    ),
    _glmmtmb("series-ar1", _SERIES, "y ~ ar1(factor(t) + 0 | group)"),
    _glmmtmb("series-ou", _SERIES, "y ~ ou(numFactor(t) + 0 | group)"),
    _glmmtmb("series-exp", _SERIES, "y ~ exp(numFactor(t) + 0 | group)"),
    Example(
        "series-toep",
        f"{_SERIES}; d <- d[d$t < 7, ]",
        "glmmTMB(y ~ toep(factor(t) + 0 | group), d, dispformula = ~0)",
        "y ~ toep(factor(t) + 0 | group)",
        {"dispformula": "~ 0", "REML": False},
    ),
    _glmmtmb(
        "sleepstudy-ar1",
        "d <- lme4::sleepstudy",
        "Reaction ~ Days + (1 | Subject) + ar1(factor(Days) + 0 | Subject)",
    ),
    _glmmtmb(
        "epilepsy-ar1",
        "d <- glmmTMB::epil2",
        "y ~ Base * trt + Age + ar1(factor(period) + 0 | subject)",
        "poisson",
    ),
    _glmmtmb("meuse-exp", _MEUSE, "log(zinc) ~ sqrt(dist) + exp(numFactor(x, y) + 0 | group)"),
    _glmmtmb(
        "topo-mat",
        "d <- cbind(MASS::topo, group = 1)",
        "I(z/100) ~ mat(numFactor(x, y) + 0 | group)",
    ),
    _metafor("lim2014-size", "m_o_size"),
    _metafor("lim2014-adjusted", "o_o_adj"),
]
