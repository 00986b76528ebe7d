"""Formulas and regressions: arrays in, a frozen record out."""
