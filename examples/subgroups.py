"""Whom does job training help, and what does it do to the median?

The data are the National Supported Work experiment (LaLonde 1986; Dehejia and Wahba 1999), as the
causaldata package has them. Earnings are skewed, and a third of them are zero.
"""

from causaldata import nsw_mixtape

import bayes_dr as bd

men = nsw_mixtape.load_pandas().data
model = {"outcome": "re78 ~ age + educ + black + nodegree + re74 + re75", "treatment": "treat"}

by_schooling = bd.effect(men, **model, by="nodegree", random_seed=1)
print(by_schooling.summary())
print(by_schooling.differences().round())

print(bd.effect(men, **model, q=[0.5, 0.75], method="aipw").tidy().round())
