"""Estimators, which turn an `Observation` into an `Estimate`."""
