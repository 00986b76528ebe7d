"""Two real cohorts, and simulation designs whose true risks are known."""

from longdr.datasets.real import pbc, rotterdam

__all__ = ["pbc", "rotterdam"]
