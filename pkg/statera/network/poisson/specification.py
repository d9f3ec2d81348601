"""Which PNAR is asked for."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

from statera._core.arguments import check_choice, check_flag, check_float, check_int
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.vocabulary import family_name
from statera._inputs.numbers import as_numbers
from statera.network.graph.stages import check_stages
from statera.network.season import NO_SEASON, Season
from statera.network.terms.extras import NO_EXTRAS, Extras

Link: TypeAlias = Literal["identity", "log"]
Family: TypeAlias = Literal["poisson", "negative_binomial"]
Part: TypeAlias = Literal["baseline", "network", "own"]
Form: TypeAlias = Literal["intercept_drift", "smooth_transition", "threshold"]
NodeEffects: TypeAlias = bool | Literal["penalised"]

LINKS = ("identity", "log")
FAMILIES = ("poisson", "negative_binomial")
PARTS: tuple[Part, ...] = ("baseline", "network", "own")
FORMS = ("intercept_drift", "smooth_transition", "threshold")
MOST_LAGS = 100
MOST_STAGES = 20


@stored("pnar.specification")
class Specification(NamedTuple):
    """The checked options of `pnar`.

    `depths` is the deepest stage at each lag. It is empty if every lag reaches `stages`.
    """

    p: int
    link: str = "identity"
    constrained: bool = True
    family: str = "poisson"
    season: Season = NO_SEASON
    seasonal: tuple[str, ...] = ()
    stages: int = 1
    node_effects: NodeEffects = False
    nonlinear: str | None = None
    delay: int = 1
    gamma_range: tuple[float, float] | None = None
    variance_power: float | None = None
    depths: tuple[int, ...] = ()
    extras: Extras = NO_EXTRAS

    def depth(self, lag: int) -> int:
        """The deepest stage of neighbours at a lag, counted from 1."""
        return self.depths[lag - 1] if self.depths else self.stages

    @property
    def extra_names(self) -> list[str]:
        """The terms that follow the exogenous ones in the baseline."""
        overall = [f"overall{lag}" for lag in range(1, self.p + 1)] * self.extras.overall
        return ["profile"] * bool(self.extras.profile) + overall + self.extras.average_names

    @property
    def logarithmic(self) -> bool:
        """Whether the formula gives the log of the mean."""
        return self.link == "log"

    @property
    def concave(self) -> bool:
        """Whether it is a Poisson model whose predictor is linear in the parameters."""
        curved = (
            self.seasonal or self.stages > 1 or self.depths or self.node_effects or self.nonlinear
        )
        return self.family == "poisson" and not curved

    @property
    def adjusted(self) -> bool:
        """Whether the lags' scores are corrected for the estimation of the node effects."""
        return self.node_effects is True and not self.logarithmic

    @property
    def title(self) -> str:
        """The model's name."""
        form = self.nonlinear or ("log-linear" if self.logarithmic else "linear")
        family = "" if self.family == "poisson" else " negative binomial"
        return f"{form.replace('_', ' ').capitalize()}{family} PNAR({self.p})"


def check_delay(delay: object, p: int) -> int:
    """The lag of the network mean that drives a non-linear model."""
    lag = check_int(delay, "delay", minimum=1)
    if lag > p:
        raise InputError(f"delay is {lag}, above the model's order p = {p}. Use 1 to {p}.")
    return lag


def check_range(gamma_range: object, form: str) -> tuple[float, float] | None:
    """The ends of a search over gamma; None leaves them to the data."""
    if gamma_range is None:
        return None
    positive = form == "smooth_transition"
    ends = as_numbers(gamma_range, "gamma_range", allow_missing=False)
    if ends.shape != (2,) or not 0 <= ends[0] <= ends[1] or (positive and ends[0] == 0):
        raise InputError(
            f"gamma_range must be (lower, upper) with 0 {'<' if positive else '<='} lower <= "
            f"upper, not {gamma_range!r}."
        )
    return float(ends[0]), float(ends[1])


def _check_parts(seasonal: object, season: Season) -> tuple[str, ...]:
    several = isinstance(seasonal, Iterable) and not isinstance(seasonal, str)
    given = list(seasonal) if several else [seasonal]  # type: ignore[call-overload]
    chosen = {check_choice(part, "seasonal", PARTS) for part in given}
    if not chosen or (len(chosen) < len(PARTS) and not season.names):
        raise InputError("seasonal names the parts that vary with season=; give both or neither.")
    return tuple(part for part in PARTS if part in chosen and season.names)


def _is_penalised(node_effects: object) -> bool:
    if isinstance(node_effects, str) and node_effects != "penalised":
        raise InputError(f'node_effects must be True, False or "penalised", not {node_effects!r}.')
    return isinstance(node_effects, str)


def specify(
    p: object,
    link: object,
    constrained: object,
    *,
    family: object = "poisson",
    season: Season = NO_SEASON,
    seasonal: object = PARTS,
    stages: object = 1,
    node_effects: object = False,
    nonlinear: object = None,
    delay: object = 1,
    gamma_range: object = None,
    variance_power: object = None,
    extras: Extras = NO_EXTRAS,
    linked: bool = True,
    order_name: str = "p",
) -> Specification:
    """Check each option, and that they go together. `linked` says whether there is a network."""
    order = check_int(p, order_name, 1, limit=MOST_LAGS)
    depths = check_stages(stages, order)
    if order not in (1, len(depths)):
        raise InputError(f"stages has {len(depths)} entries for {order_name} = {order} lags.")
    order = check_int(len(depths), "The number of lags", limit=MOST_LAGS)
    depths = depths if linked else (0,) * order
    deepest = check_int(max(1, *depths), "stages", limit=MOST_STAGES)
    form = None if nonlinear is None else check_choice(nonlinear, "nonlinear", FORMS)
    spec = Specification(
        order,
        check_choice(link, "link", LINKS),
        check_flag(constrained, "constrained"),
        check_choice(family_name(family), "family", FAMILIES),
        season,
        _check_parts(seasonal, season),
        deepest,
        "penalised" if _is_penalised(node_effects) else check_flag(node_effects, "node_effects"),
        form,
        check_delay(delay, order),
        check_range(gamma_range, form or ""),
        None if variance_power is None else check_float(variance_power, "variance_power"),
        () if min(depths) == deepest else depths,
        extras,
    )
    power = spec.variance_power
    if power is not None and (spec.family == "poisson" or not 1 <= power <= 2):
        raise InputError('variance_power runs from 1 to 2, and needs family="negative_binomial".')
    if form is None and (spec.delay > 1 or spec.gamma_range):
        raise InputError("delay and gamma_range belong to a non-linear model; give nonlinear=.")
    if form and (spec.logarithmic or spec.stages > 1 or spec.depths or spec.node_effects):
        raise InputError(
            'The non-linear models need a network, link="identity", stages=1 and '
            "node_effects=False."
        )
    return spec
