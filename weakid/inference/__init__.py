"""Hypotheses, the choice of kernel, and the objects that hold the answers."""
