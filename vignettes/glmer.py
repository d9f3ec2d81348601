# %% [markdown]
# # Do towns report more influenza than the countryside?
#
# We have yearly case counts for 140 districts of southern Germany, 2001 to 2008. Some years are bad
# everywhere, and some districts always report more, so the model needs crossed random effects.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import statera as st

counts, districts, _ = st.datasets.load_influenza()
yearly = counts.groupby(2001 + counts.index // 52).sum().rename_axis("year")
data = yearly.melt(var_name="district", value_name="cases", ignore_index=False).reset_index()
data = data.join(districts, on="district")
data["kind"] = np.where(data["district"].str.startswith("SK"), "town", "rural")  # Stadtkreis
data["size"] = pd.cut(
    data["population"], [0, 1e5, 2e5, np.inf], labels=["small", "middle", "large"]
)
data["size"] = data["size"].cat.as_unordered()
data.head()

# %% [markdown]
# ## Fit, and check
#
# The offset turns counts into rates per 100,000. Simulated residuals reject the Poisson model at
# once: the counts have seven times the variance that it allows.

# %%
formula = "cases ~ kind + size + offset(log(population / 1e5)) + (1 | district) + (1 | year)"
poisson = st.glmer(formula, data, "poisson")
print(poisson.check_residuals(seed=1))

# %% [markdown]
# The negative binomial has the right spread, but too few zeros. Some districts may not have
# reported at all in the early years, so we add a chance of a silent year that changes with time.

# %%
spread = poisson.update(family="negative_binomial")
print(spread.check_residuals(seed=1).table.loc[["dispersion", "zeros"]])
fit = spread.update(ziformula="~ I(year - 2001)")
print(f"AIC: {poisson.aic:,.0f}, {spread.aic:,.0f} and {fit.aic:,.0f}")
print(fit.summary())

# %% [markdown]
# The zeros now fit. A faint bend is left, at the edge of significance.

# %%
check = fit.check_residuals(seed=1)
print(check)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
check.plot(left)
check.plot(right, kind="trend")
plt.show()

# %% [markdown]
# No single district or year moves a coefficient by as much as a standard error. The years differ by
# a factor of about ten.

# %%
for group in ("district", "year"):
    print(group, fit.influence(group)[fit.params.index].abs().max(axis=None).round(2))
fit.plot_effects(group="year")
plt.show()

# %% [markdown]
# ## Tests
#
# Wald and likelihood-ratio tests agree that neither the kind of district nor its size matters. With
# 140 districts, both can be trusted; with a few, we would use `ddf="satterthwaite"`.

# %%
print(fit.anova())
print(fit.drop1())

# %% [markdown]
# ## Marginal means
#
# These are rates per 100,000 for a typical district that reports, in a typical year. Their
# intervals are wide because eight years say little of the typical one. That cancels in the ratios.

# %%
rates = fit.emmeans("kind", type="response", offset=0)
print(rates)
print(rates.pairs(reverse=True))
fit.emmeans("size", type="response").pairs().plot()
plt.show()

# %% [markdown]
# ## Check against R

# %%
try:
    comparison = fit.compare_r()
    print(f"{comparison.verdict}, in {len(comparison.table)} quantities")
except st.RUnavailableError as missing:
    print(missing)

# %% [markdown]
# ## Conclusion
#
# There is no sign that towns report more. Their rate is about 0.8 of that of rural districts of the
# same size, and anything from 0.55 to 1.15 fits the data. Districts differ far more than that for
# other reasons.
