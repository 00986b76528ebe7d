"""What an analysis returns, and what a family of estimators must supply for it."""

from longdr.result.analysis import Analysis, MethodEstimates
from longdr.result.result import Result

__all__ = ["Analysis", "MethodEstimates", "Result"]
