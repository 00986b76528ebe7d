"""Regressions: arrays in, a frozen record out."""
