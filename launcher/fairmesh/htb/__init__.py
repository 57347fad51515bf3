"""Enforce agents' values on real traffic, with Linux's hierarchical token bucket."""

from fairmesh.htb.shaper import Shaper

__all__ = ["Shaper"]
