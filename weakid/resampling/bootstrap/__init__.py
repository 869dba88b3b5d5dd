"""The bootstrap of coefficients and of overidentification tests."""
