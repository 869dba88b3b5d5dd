"""Formulas, dtypes, missing rows and rank: from what users pass in to one clean design."""
