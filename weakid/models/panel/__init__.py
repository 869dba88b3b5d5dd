"""Dynamic panels: the model, its data and its results."""
