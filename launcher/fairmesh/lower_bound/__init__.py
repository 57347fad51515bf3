"""Theorem 1 as an experiment: an instance on which a given local algorithm must do badly."""
