# %% [markdown]
# # To R and back: how much windier is an Irish winter?
#
# You fit a model in Python, a colleague wants it in R, and a referee wants to run it again. The
# data is the mean wind speed of each season at 12 Irish stations, 1961 to 1978, in knots.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import statera as st

speeds, _ = st.datasets.load_irish_wind()
seasons = ["winter", "spring", "summer", "autumn"]
season = pd.Categorical.from_codes(speeds.index.month % 12 // 3, seasons)
means = speeds.groupby([speeds.index.year, season], observed=True).mean()
means = means.rename_axis(["year", "season"]).reset_index()
data = means.melt(["year", "season"], var_name="station", value_name="speed")

formula = "speed ~ season + (1 | station) + (1 | station:season) + (1 | year/season)"
fit = st.lmer(formula, data)
print(fit.coef_table().round(2))
fit.plot_effects(group="station")
plt.show()

# %% [markdown]
# Summer is about 3 knots calmer than winter. The stations differ by more than that.
#
# ## A folder for the referee
#
# `export_r` writes the data, our estimates and a short script. It needs no R on your machine. The
# referee runs `Rscript refit.R`, which fits the model with lme4 and prints both results.

# %%
folder = Path(tempfile.mkdtemp()) / "wind"
print(fit.export_r(folder).read_text())

# %% [markdown]
# The data is in R's own format, so the seasons keep their order. `st.r.read` opens such files, also
# without R.

# %%
st.r.read(folder / "model_data.rds")["season"].cat.categories

# %% [markdown]
# ## To R
#
# The cells from here on need R, rpy2 and the packages lmerTest and emmeans. `to_r` builds lme4's
# own object at our estimate. R does not search again, and its tools take the object as their own.

# %%
versions = st.r.status().versions
has_r = all(versions[name] for name in ("rpy2", "lmerTest", "emmeans"))
if has_r:
    from rpy2.robjects import globalenv, r

    globalenv["model"] = fit.to_r()
    print(r("anova(model)"))
    print(r("emmeans::emmeans(model, 'season', lmer.df = 'satterthwaite')"))

# %% [markdown]
# ## And back
#
# The colleague prefers a log scale, and changes the model in R. `st.r.from_r` turns that model into
# a statera fit, whose parametric bootstrap takes seconds.

# %%
if has_r:
    theirs = st.r.from_r(r("update(model, log(.) ~ .)"))
    print(theirs.conf_int(method="bootstrap", n_boot=200).round(3))
    r("rm(model)")

# %% [markdown]
# R's data needs no conversion. Data frames, factors, time series and networks go into any function
# as they are, with their missing values.

# %%
if has_r:
    ozone = st.lmer("log(Ozone) ~ Temp + (1 | Month)", r("airquality"))
    print(f"{ozone.nobs} of 153 days have a measurement of ozone.")

# %% [markdown]
# ## If you work in R
#
# The package reticulate loads statera into an R session. Write formulas and families as you would
# for lme4, and use `$` where Python has a dot.
#
# ```r
# st <- reticulate::import("statera")
# fit <- st$glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial)
# fit$params                          # a named vector
# fit$conf_int(method = "bootstrap")  # a data frame
# fit$compare_r()                     # runs in a second R process
# summary(fit$to_r())                 # a glmerMod
# ```
#
# [Working with R](../docs/with-r.md) has the details, and [Coming from R](../docs/coming-from-r.md)
# sets R's calls beside statera's.
