"""Simulated paths of the time-varying covariates."""
