"""The robust tests, one class for each. They say what is computed."""
