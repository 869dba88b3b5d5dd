"""A model's data and a covariance, from which every estimate and test starts, and hypotheses."""
