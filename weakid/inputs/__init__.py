"""Formulas, dtypes, missing rows and rank: from what users pass in to one clean design.

Each line imports only from the lines below it:

    partitioned/, rebuild                 a design of a Dask frame, or on fewer rows
    formula_design, array_design          a design from a formula, or from arrays
    design                                the result: named float64 columns
    formulas/                             parsing, evaluating and coding terms
    absorb, moment_function               weights and fixed effects; a user's moments
    sample, scope                         the rows in use; the caller's variables
    time/                                 steps of time, periods and lags
    table                                 the user's data, whatever its type
    labels, lazy                          labels of groups; lazy frames
    columns                               one column's dtype
"""
