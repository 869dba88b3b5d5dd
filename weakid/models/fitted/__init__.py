"""The results classes."""
