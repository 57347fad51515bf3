"""Bounding the optimum from the balls around a sample of the parties."""
