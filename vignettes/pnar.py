# %% [markdown]
# # Does influenza spread across district borders?
#
# We have weekly influenza cases in 140 districts of southern Germany from 2001 on. How many of
# this week's cases follow from a district's own recent cases, and how many from its neighbours'?
# And is a linear model good enough to forecast with? We fit up to week 4 of 2008, when that
# winter's epidemic was rising, and keep the next four weeks for a check.

# %%
import pandas as pd

import statera as st
from statera.network import select_pnar

flu = st.datasets.load_influenza()
net = st.Network.from_edges(flu.borders)
population = flu.districts["population"] / 100_000
past, future = flu.counts.iloc[:368], flu.counts.iloc[368:372]
net

# %% [markdown]
# ## Fit
#
# Orders 1 to 6 are fitted to the same weeks. QIC allows for districts moving together within a
# week.

# %%
selection = select_pnar(past, net, max_p=6, covariates=population)
selection.plot()
fit = st.pnar(past, net, p=selection.p, covariates=population)
fit

# %% [markdown]
# QIC picks three lags, but last week matters most. Each of a district's own cases is followed by
# 0.57 more a week later, and one more case in the average neighbour by 0.24. The lags sum to
# 0.96, so outbreaks fade slowly. The third network lag is held at zero, as the summary notes.

# %%
fit.plot()

# %% [markdown]
# ## Is the model right?

# %%
fit.plot_residuals()
fit.plot_pit()

# %% [markdown]
# Little correlation with earlier weeks is left (at most 0.05). Neighbours are correlated within a
# week, which the standard errors allow for. The PIT histogram looks fairly flat, but most counts
# are zero and say little: the Pearson dispersion of 2.6 shows more spread than Poisson counts have.

# %%
tests = [fit.test_intercept_drift(), fit.test_smooth_transition(seed=1), fit.test_threshold(seed=1)]
tests[2].plot()
pd.DataFrame({test.alternative: {"LM": test.statistic, "p": test.pvalue} for test in tests}).T

# %% [markdown]
# All three tests reject linearity. The threshold statistic is already high at the lowest
# threshold, which sets apart the weeks in which no neighbour had a case.
#
# ## Forecast

# %%
lower, upper = fit.forecast_interval(4, seed=1)
pd.DataFrame(
    {
        "forecast total": fit.forecast(4).sum(axis=1),
        "observed total": future.sum(axis=1),
        "districts inside the 95% interval": ((lower <= future) & (future <= upper)).mean(axis=1),
    }
)

# %% [markdown]
# ## Check against R
#
# R's optimiser stops a hair short on these counts, in the fifth decimal of the coefficients. The
# comparison shows this with R's own quasi-likelihood.

# %%
try:
    print(fit.compare_r())
except st.RUnavailableError as error:
    print(error)

# %% [markdown]
# ## Conclusion
#
# Influenza does follow the borders: last week's effect of the neighbours is about four tenths of a
# district's own, and nine standard errors from zero. The linear model is a rough guide, though.
# It has no season, so it forecast a slow decline from about 525 cases a week when 580 to 730 were
# seen, and its 95% intervals held only 82% to 87% of the districts.
