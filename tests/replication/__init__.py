"""weakid beside the figures that five papers print: python -m tests.replication."""
