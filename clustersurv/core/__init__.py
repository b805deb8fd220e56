"""Numerical kernels: numpy and scipy only, arrays in and arrays out."""
