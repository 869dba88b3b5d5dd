"""A test bound to a linear model and a hypothesis, which evaluates and inverts it."""
