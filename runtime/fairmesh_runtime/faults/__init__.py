"""Fault injection, and the simulated network and clock."""
