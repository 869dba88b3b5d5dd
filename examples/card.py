"""The return to schooling in Card's (1995) data, with college proximity as the instrument."""

from linearmodels.datasets import card

from weakid import IV2SLS

formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
res = IV2SLS.from_formula(formula, card.load()).fit(cov_type="HC1")
print(res.summary())
