"""The same for a moment function, whose nuisance parameters and sets need a search."""
