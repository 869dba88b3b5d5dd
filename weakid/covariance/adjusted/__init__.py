"""The leverage-adjusted variance of the small-sample tests, and its degrees of freedom."""
