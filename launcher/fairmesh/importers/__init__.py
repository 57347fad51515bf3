"""Instances from the files that people have.

What an importer assumes goes to the logger "fairmesh" at INFO. What it leaves out is a warning.
"""

from fairmesh.importers.models.importer import lp
from fairmesh.importers.positions.importer import sensors
from fairmesh.importers.topologies.importer import network

__all__ = ["lp", "network", "sensors"]
