"""The leverage-adjusted variance of the small-sample tests, and its degrees of freedom.

The tests AR-F, K-F and CLR-F need the variance of the moments. With few clusters or high leverage the
usual robust estimate is too small and too noisy for χ² critical values. For a linear model,
`weakid.problems.small_sample` mends that in four steps:

1. `Covariance.grouping` says which groups of rows count as independent: rows, clusters, blocks of time
   or squares of a map. The answer is a `weakid.covariance.grouping.Grouping`.
2. `small_sample` estimates the covariance of Y'Z from the residuals of the reduced form, by HC2 or CR2
   on those groups (HC3 or CR3 if the grouping says so). It is computed once and serves every null value.
3. It also finds the estimate's degrees of freedom η, which given the groups do not depend on Y. For
   clusters the algebra of steps 2 and 3 is in `weakid.core.variance.cr2`.
   The tests then treat the estimate as a Wishart matrix, so that AR
   with k instruments is Hotelling's T², with an F(k, η - k + 1) reference distribution.
4. `working_model` adds a second, model-based variance if a few rows or clusters carry the information.
   The code calls it the guard: a value is rejected only if the test rejects it under both variances.

A moment function has no regression. `weighted_clusters` takes the place of steps 2 and 3, with a variance
that is estimated anew at each null value, and `product_guard` that of step 4.
"""
