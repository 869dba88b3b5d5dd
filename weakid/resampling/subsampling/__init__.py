"""Subsampling: compare a statistic with its values in small blocks of the data.

A block is a set of units, which are the covariance's rows, clusters or periods. `wald_and_j` and
`boundary` set up a test and call `procedure.run_blocks`. That takes a fitter from `refitters`, a block
size from `calibration` and the blocks' fits from `blocks`. `critical_values` turns them into a test.
"""
