"""Tests of the model itself: overidentification, endogeneity and undeclared dependence."""
