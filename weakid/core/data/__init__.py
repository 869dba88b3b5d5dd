"""The rows of a linear model: orthonormal variables, absorbed effects, leverages and sums of scores."""
