"""The bootstrap and subsampling. Both run their draws through `engine` and return `result`'s test.

The entry points are `bootstrap.request.bootstrap`, `subsampling.wald_and_j.subsample` and
`subsampling.boundary.subsample_boundary`.
"""
