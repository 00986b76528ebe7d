"""Risks under baseline confounding, competing events and censoring."""
