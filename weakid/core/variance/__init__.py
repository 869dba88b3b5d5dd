"""Kernels of the variances: leverage adjustments, spatial neighbours, time blocks and leave-out sums."""
