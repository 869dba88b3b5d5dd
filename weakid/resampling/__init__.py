"""The bootstrap and subsampling, on one engine."""
