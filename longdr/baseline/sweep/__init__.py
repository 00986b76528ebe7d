"""Sums over subjects along the jump times of the Cox models, and their derivatives."""
