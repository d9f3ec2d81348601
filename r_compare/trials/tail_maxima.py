"""GEV regression on simulated regions, whose stations share their weather.

The parts are "regions", "flat" and "short". --quick takes a tenth of the runs.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import statera as st
from r_compare.figures import publish
from r_compare.options import named, runs
from r_compare.trials._maxima import DEPENDENCE, region
from r_compare.trials.tail import average, covers

FORMULA = "rain ~ height + spatial(x, y) + (1 | station)"


def _shares(table: pd.DataFrame) -> pd.DataFrame:
    columns = [name for name in table if "covered" in name or name in ("Warned", "Error")]
    return table.assign(**{name: table[name].map("{:.0%}".format) for name in columns})


def region_run(cluster: str | None, rng: np.random.Generator, **design: object) -> dict[str, float]:
    maxima, sites = region(rng, **design)
    fit = st.tail.gev_regression(FORMULA, maxima, link="log", cluster=cluster)
    found, gauged = fit.return_level(100, sites), sites["gauged"]
    return {
        "Gauged covered": covers(found[gauged], sites["level"][gauged]),
        "Ungauged covered": covers(found[~gauged], sites["level"][~gauged]),
        "Error": np.abs(np.log(found["return_level"] / sites["level"])).mean(),
    }


def regions_table() -> pd.DataFrame:
    cases = [(kind, 0.1, 30, "year") for kind in DEPENDENCE]
    cases += [
        ("storms", -0.2, 30, "year"),
        ("storms", 0.3, 30, "year"),
        ("storms", 0.1, 15, "year"),
    ]
    cases += [(kind, 0.1, 30, None) for kind in DEPENDENCE]
    rows = []
    for dependence, shape, years, cluster in cases:
        run = partial(region_run, cluster, dependence=dependence, shape=shape, years=years)
        head = {"Dependence": dependence, "Shape": shape, "Years": years}
        head["cluster="] = "yes" if cluster else "no"
        rows.append(head | average(run, runs(100 if cluster else 20)))
    return _shares(pd.DataFrame(rows))


def flat_run(dependence: str, cluster: str | None, rng: np.random.Generator) -> dict[str, float]:
    """There is no field, so any pattern in the map that height does not explain is false."""
    maxima, sites = region(rng, dependence, field=0)
    fit = st.tail.gev_regression(FORMULA, maxima, link="log", cluster=cluster)
    found = fit.return_level(100, sites.assign(height=0.5))["return_level"]
    return {
        "False pattern, %": 100 * np.log(found).std(),
        "Level covered": covers(fit.return_level(100, sites), sites["level"]),
        "Slope covered": covers(fit.conf_int().loc[["height"]], 0.3),
    }


def flat_table() -> pd.DataFrame:
    rows = [
        {"Dependence": dependence, "cluster=": "yes" if cluster else "no"}
        | average(partial(flat_run, dependence, cluster), runs(30))
        for dependence in DEPENDENCE[1:]
        for cluster in ("year", None)
    ]
    return _shares(pd.DataFrame(rows))


def short_run(
    years: int, shape_sd: float | None, shapes: list[float], rng: np.random.Generator
) -> dict[str, float]:
    """One series with a shape of 0.1. The estimate is added to `shapes`."""
    truth = stats.genextreme(-0.1, 30, 9)
    data = {"y": truth.rvs(years, random_state=rng)}
    fit = st.tail.gev_regression("y ~ 1", data, shape_sd=shape_sd)
    shapes.append(fit.shape_params.item())
    return {"Level covered": fit.converged and covers(fit.return_level(100), truth.isf(0.01))}


def short_table() -> pd.DataFrame:
    rows = []
    for years in (8, 15, 30, 60):
        for shape_sd in (0.25, None):
            shapes: list[float] = []
            found = average(partial(short_run, years, shape_sd, shapes), runs(200))
            head = {"Years": years, "Prior": "yes" if shape_sd else "no"}
            rows.append(head | found | {"Shapes": f"{min(shapes):.2f} to {max(shapes):.2f}"})
    return _shares(pd.DataFrame(rows))


def main() -> None:
    tables = {"regions": regions_table, "flat": flat_table, "short": short_table}
    for name in named(tables):
        publish(f"gev-{name}", tables[name]())


if __name__ == "__main__":
    main()
