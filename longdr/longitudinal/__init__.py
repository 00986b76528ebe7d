"""Risks when dropout depends on covariates that change over time."""
