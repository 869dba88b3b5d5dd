"""Moment conditions as functions of the parameters: their values, weights, domain and jumps."""
