"""The robust tests, one class for each. They define the statistics, and `testers` apply them."""
