"""Numerical kernels: arrays in, arrays out, no pandas. Private."""
