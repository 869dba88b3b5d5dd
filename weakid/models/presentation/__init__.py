"""Summaries, tables of several fits, and figures."""
