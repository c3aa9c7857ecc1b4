"""From colleges that volunteer to all colleges: by a survey, by totals, and by a table of cells.

The data are the US College Scorecard's for 2014, as the causaldata package has them. Four-year
colleges are made likelier to volunteer, so the truth is known and the plain mean is too high.
"""

import numpy as np
from causaldata import scorecard

import bayes_dr as bd

names = {"state_abbr": "state", "pred_degree_awarded_ipeds": "degree", "earnings_med": "earnings"}
colleges = scorecard.load_pandas().data.rename(columns=names).query("year == 2014")
colleges = colleges.dropna(subset="earnings").astype({"degree": str, "state": str})
rng = np.random.default_rng(1)
chance = np.where(colleges["degree"].str.contains("four", case=False), 0.15, 0.04)
volunteers = colleges[rng.random(len(colleges)) < chance]
print(f"All {len(colleges):,} colleges: {colleges['earnings'].mean():,.0f}")
print(f"The {len(volunteers)} volunteers: {volunteers['earnings'].mean():,.0f}\n")

drawn = colleges[["degree"]].sample(300, random_state=rng).assign(pw=len(colleges) / 300)
survey = bd.Population(drawn, weights="pw")
totals = bd.Population(totals={"degree": colleges["degree"].value_counts()})
for population in (survey, totals):
    fit = bd.mean(volunteers, "earnings ~ degree", population=population, method="aipw")
    print(f"{fit.estimate:,.0f} (SE {fit.se:,.0f}) from {population}")

# Multilevel regression and post-stratification. A state with no volunteer is predicted too.
cells = colleges.groupby(["state", "degree"]).size().reset_index(name="count")
census = bd.Population(cells, weights="count", census=True)
formula = "earnings ~ degree + (1 | state)"
fit = bd.mean(volunteers, formula, population=census, by="state", random_seed=1)
print(f"\n{fit.estimate:,.0f} (SD {fit.se:,.0f}) from {census}")
states = fit.groups().assign(truth=colleges.groupby("state")["earnings"].mean())
print(states.sort_values("n").iloc[::6].round())
