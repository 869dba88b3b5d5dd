"""The estimators, one class for each, which turn a `Problem` into a `Fit`."""
