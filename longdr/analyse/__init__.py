"""Repeats either family's analysis over subgroups and imputations."""
