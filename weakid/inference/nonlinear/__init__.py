"""Robust tests and confidence sets for a moment function, which have no closed form.

To test some parameters, a test needs a value of the others, the nuisance parameters. With
nuisance="strong" it estimates them under the null. With nuisance="weak" it takes the value with the
largest p-value, so a null is accepted if any nuisance value accepts it. The search aims at the global
minimum from several starts, without a guarantee. A missed minimum makes the p-value too small and
the set too short.

From the outside in:

1. `search.search_set` inverts a test. It chooses the null values, and finds where the p-value crosses α.
2. `moment_tester.MomentTester` tests a batch of null values. It puts the tested combinations first
   among the parameters, asks for the nuisance values, and runs the test at the whole vectors.
3. `nuisance_profile.NuisanceSearch` finds the nuisance values by local minimization from several starts.
4. `profile_paths.ProfilePaths` supplies those starts. They are profiles of the Anderson-Rubin (AR)
   statistic along each parameter, traced once for a fit.
5. `moment_criteria.SearchProblem` turns the moments into an objective, and minimizes it by
   `core.solvers.sqp.batched_sqp`, or by `pattern_search` if the moments are discontinuous.

Every search is constrained by the parameters' bounds and by the leverage rule of
`core.moments.dominance`, which excludes values at which one row makes up the moments. The exceptions to
that rule are the fallback to fixed weights, and the search for values that meet exact moments.

Shapes: n rows, k moments, p parameters of which n_tested are tested and d are free, and N or M points.
"""
