"""The level study: the size and power of the default test, design by design."""
