"""Resampling, MSE estimators and intervals, written once for all models. Private."""
