"""Instrumental-variable inference that stays valid when identification is weak."""

__version__ = "0.1.0"
