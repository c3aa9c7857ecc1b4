"""Income and cholesterol have gaps: see the error, then the three ways past it.

Data: NHEFS, from Hernán and Robins' Causal Inference: What If, through the causaldata package.
"""

from causaldata import nhefs

import bayes_dr as bd

smokers = nhefs.load_pandas().data
formula = "wt82_71 ~ sex + age + wt71 + income + cholesterol"

for choice in ("error", "impute", "indicator", "drop"):
    try:
        fit = bd.effect(smokers, formula, treatment="qsmk", method="wls", missing_covariates=choice)
    except bd.InputError as error:
        print(f"{choice}: {error}")
    else:
        print(f"{choice}: {fit.estimate:.2f} kg (SE {fit.se:.2f}).", *fit.notes, *fit.warnings)
