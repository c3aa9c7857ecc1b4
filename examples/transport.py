"""What would job training have done for other people than those in its trial?

The trial is the National Supported Work Demonstration (LaLonde 1986; Dehejia and Wahba 1999). The
other people are the young, unmarried men of the Current Population Survey with little pay and no
college. Both tables are as the causaldata package has them.
"""

from causaldata import cps_mixtape, nsw_mixtape

import bayes_dr as bd

eligible = "18 <= age <= 35 and educ <= 12 and marr == 0 and re75 < 5000"
trial = nsw_mixtape.load_pandas().data.query(eligible)
others = cps_mixtape.load_pandas().data.query(eligible)
model = {"outcome": "re78 ~ age + educ + re75", "treatment": "treat", "propensity": "1"}

within = bd.effect(trial, **model, method="aipw")
carried = bd.effect(trial, **model, method="aipw", population=bd.Population(others))
print(f"In the trial: {within.estimate:,.0f} (SE {within.se:,.0f})\n")
print(carried.summary())
print(carried.diagnostics().balance[["arm", "covariate", "smd_before", "smd_after"]].round(2))
