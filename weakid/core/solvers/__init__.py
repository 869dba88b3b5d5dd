"""Minimizers, derivatives and the inversion of a test. They know nothing of econometrics."""
