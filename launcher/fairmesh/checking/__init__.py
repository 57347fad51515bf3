"""Judging a result by the instance alone: loads, bounds, guarantees and the exact optimum."""
