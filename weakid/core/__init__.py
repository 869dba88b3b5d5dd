"""The statistic kernels: arrays in, arrays out, with NumPy and SciPy only.

Data arrays hold one variable per row and the observations on their last axis, so that products of
variables run over contiguous memory. Kernels accept leading batch axes.
"""
