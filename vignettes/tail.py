# %% [markdown]
# # How bad can tomorrow be?
#
# The tail index says how fast the chance of a large loss falls off: at 0.25, a loss twice as large
# is sixteen times rarer; at 0.5, only four times. We fit 20 large US stocks up to 2006, and then
# see how the forecasts fare through 2008 and 2020. `volatility` is the spread of a stock's previous
# 20 returns.

# %%
import matplotlib.pyplot as plt

import statera as st

returns = st.datasets.load_stock_returns().query("volatility > 0")
past, later = returns.query("date < '2007'"), returns.query("date >= '2007'")
past.head()

# %% [markdown]
# ## Does turbulence make tails heavier, or only wider?
#
# `scale=` lets the threshold move with volatility, so that the index need not stand in for it.
# Stocks crash on the same days, which `cluster=` allows for.

# %%
options = {"scale": "~ log(volatility)", "cluster": "date"}
both = st.tail_regression("loss ~ log(volatility) + (1 | stock)", past, **options)
print(both.summary())

# %% [markdown]
# Only wider. Losses grow like volatility to the power 0.71, and the index's slope is -0.01, with a
# standard error of 0.05. Without `scale=` that slope would be 0.32, and the fit would warn.
# So we drop it.
#
# ## Does the model fit?
#
# The index changes little with the threshold. The Q-Q plot follows its line up to the last dozen or
# so of 6,202 losses, which are larger than the model expects.

# %%
fit = st.tail_regression("loss ~ (1 | stock)", past, **options)
fit.plot_stability()
fit.plot(kind="exponential")
plt.show()

# %% [markdown]
# ## Do the stocks differ?
#
# They do, modestly: from 0.23 for WMT to 0.29 for BBY.

# %%
print(fit.lr_test())
fit.plot_index()
plt.show()

# %% [markdown]
# ## The worst day in a hundred, and in a thousand
#
# For one stock, after a calm month and after a turbulent one:

# %%
days = {"stock": ["GE", "GE"], "volatility": [0.01, 0.04]}
print(fit.quantile([0.99, 0.999], days).round(3))
print(fit.expected_shortfall(0.999, days).round(3))
print(fit.return_period(0.1, days, per_year=252).round(1))  # years between losses of 10%
fit.plot_return_levels(only="GE", per_year=252)
plt.show()

# %% [markdown]
# ## Sixteen years later
#
# The 99% forecast was exceeded 1.1 to 1.2 times as often as promised, in calm and turbulent times
# alike. Kupiec's test, which takes the rows as independent, rejects that; allowing for common
# shocks, it is within chance. Christoffersen's test shows a real flaw: violations come in runs,
# because a 20-day volatility reacts slowly.

# %%
backtest = fit.backtest(later, 0.99, by="volatility")
print(backtest)
backtest.plot()
plt.show()

# %% [markdown]
# ## Check against R

# %%
try:
    print(fit.compare_r())
except st.RUnavailableError as missing:
    print(missing)

# %% [markdown]
# ## Conclusion
#
# Given recent volatility, losses have a tail index near one quarter, and it differs a little
# between stocks. Turbulence widens losses without making their tail heavier. A model fitted before
# 2007 kept close to its promised rate of violations through two crises.
