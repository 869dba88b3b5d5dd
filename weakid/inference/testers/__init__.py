"""A test bound to a model and a hypothesis, which evaluates and inverts it."""
