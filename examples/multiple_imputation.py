"""Impute the missing weight changes, run a regression on each table, and pool the results.

Data: NHEFS, from Hernán and Robins' Causal Inference: What If, through the causaldata package.
"""

import statsmodels.formula.api as smf
from causaldata import nhefs

import bayes_dr as bd

smokers = nhefs.load_pandas().data[["wt82_71", "qsmk", "sex", "age", "wt71", "smokeintensity"]]
fit = bd.mean(smokers, "wt82_71 ~ .", method="bayes-linear", random_seed=1)

print(bd.pool(smf.ols("wt82_71 ~ qsmk + age", table).fit() for table in fit.imputations(20)))
bd.write(fit.imputations(5, long="mice"), "imputations.csv")
