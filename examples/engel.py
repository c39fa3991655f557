"""Quantile curves of food spending by income, with one corridor over all of them."""

import statsmodels.api as sm

import npqr

engel = sm.datasets.engel.load_pandas().data
results = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.5, 0.9])
print(results.summary())

figure = results.corridor(rng=0).plot(xlabel="Income", ylabel="Spending on food")
figure.savefig("engel.png", dpi=110)
print("Saved engel.png")
