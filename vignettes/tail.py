# %% [markdown]
# # Which stocks have the heaviest losses?
#
# The tail index says how fast the chance of a large loss falls off: at 0.33, a loss twice as large
# is eight times rarer; at 0.5, only four times. We ask whether it differs between 20 large US
# stocks, and whether it rises in turbulent times.

# %%
import statera as st

returns = st.datasets.load_stock_returns().query("volatility > 0")
returns.head()

# %% [markdown]
# ## Fit
#
# Each stock's worst 2% of days enter. `volatility` is the spread of its previous 20 returns.

# %%
fit = st.tail_regression("loss ~ scale(log(volatility)) + (1 | stock)", returns, quantile=0.98)
print(fit.summary())

# %% [markdown]
# The coefficients act on the log of the index. A typical stock has exp(-1.12) = 0.33, and one
# standard deviation of log volatility multiplies that by exp(0.21) = 1.23.
#
# ## Is the threshold high enough?
#
# The index levels off once about 3% of days or fewer are used, and the transformed excesses are
# close to uniform, though with so many of them the middle sags just outside the band.

# %%
fit.plot_stability()
fit.plot()

# %% [markdown]
# ## Do the stocks differ?
#
# At this threshold they do (p = 0.007), from 0.28 for JNJ to 0.39 for BAC. The stability table adds
# a caution: at the highest thresholds, with few days left, the spread between stocks is estimated
# as zero.

# %%
print(fit.lr_test())
print(fit.stability([0.95, 0.98, 0.995]))
fit.plot_index()

# %% [markdown]
# Pooling pays: on held-out days the mixed model fits most stocks better than their own estimates
# do.

# %%
validation = fit.cross_validate(repeats=10, seed=1)
print(validation)
validation.plot()

# %% [markdown]
# ## The worst day in a thousand
#
# The extrapolation takes each stock's rate of exceedance as constant, so read it as an average over
# calm and turbulent times. About 0.1% of the observed days lie beyond it, as they should.

# %%
worst = fit.quantile(0.999)["quantile"]
print(f"Share of days beyond it: {(returns['loss'] > returns['stock'].map(worst)).mean():.3%}")
print(fit.expected_shortfall(0.999).sort_values("shortfall").round(3))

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
# Losses have a tail index near one third. It differs modestly between stocks, and much more between
# calm and turbulent months. Stocks crash on the same days, which the model ignores, so its
# intervals are somewhat too narrow.
