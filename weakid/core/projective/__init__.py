"""A linear model's null values as directions, so that infinity is a value like any other."""
