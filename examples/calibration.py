"""Calibration and replicate weights: mean earnings in 1978, from a small survey with gaps.

The population is the 15,992 men of the Current Population Survey in Dehejia and Wahba (1999,
Journal of the American Statistical Association 94, 1053-62), as the causaldata package has them.
The survey is drawn from them here, so the true answer is known.
"""

import numpy as np
from causaldata import cps_mixtape

import bayes_dr as bd

men = cps_mixtape.load_pandas().data.astype({"re75": float, "re78": float})
register = bd.Population(totals={"marr": men["marr"].value_counts(), "re75": men["re75"].sum()})
print(register, f"\nTrue mean: {men['re78'].mean():,.0f}\n")

rng = np.random.default_rng(1)
survey = men.sample(800, random_state=rng).assign(pw=len(men) / 800)
survey["re78"] = survey["re78"].where(rng.random(800) < 0.6 + 0.25 * survey["marr"])
for group in range(40):  # a public file would come with these: each leaves out 20 of the men
    survey[f"jk{group + 1}"] = survey["pw"] * (np.arange(800) % 40 != group) * 40 / 39

formula = "re78 ~ re75 + marr + age + educ"
jackknife = {"replicates": "jk1..jk40", "replicate_scale": 39 / 40}
designs = {
    "weights alone": {},
    "raked": {"calibrate": register},
    "raked, jackknife": {"calibrate": register, **jackknife},
}
for name, design in designs.items():
    fit = bd.mean(survey, formula, method="aipw", weights="pw", **design)
    print(f"{name:18}{fit.estimate:8,.0f}  (SE {fit.se:,.0f})")

fit = bd.mean(survey, formula, weights="pw", calibrate=register, **jackknife, random_seed=1)
print(f"\n{fit.summary()}")
