"""Judging a result or a trace by the instance alone: loads, bounds, guarantees and the optimum."""
