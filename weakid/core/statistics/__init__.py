"""The estimators' and the tests' formulas, as functions of sums and their covariance."""
