"""Parse a formula, evaluate its factors on a table, and code its terms as columns."""
