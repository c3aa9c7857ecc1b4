"""Could something unmeasured explain the weight that smokers gain when they quit?

Data: NHEFS, from Hernán and Robins' Causal Inference: What If, through the causaldata package.
"""

from causaldata import nhefs

import bayes_dr as bd

smokers = nhefs.load_pandas().data
formula = "wt82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity + smokeyrs + wt71"
fit = bd.effect(smokers, formula, treatment="qsmk", method="aipw")

# Compare it with the covariates that are thought to matter most.
hidden = fit.confounding({"age": "age", "smoking": ["smokeintensity", "smokeyrs"]})
print(hidden, hidden.benchmarks, sep="\n\n", end="\n\n")
hidden.plot().figure.savefig("confounding.png")

# Did quitters gain at least 2 kg?
print(fit.confounding(threshold=2).sentence)
