"""Panels: the step of time, each row's period, and lags."""
