"""Instances from the files that people have.

What an importer assumes goes to the logger "fairmesh" at INFO. What it leaves out is a warning.
"""

from fairmesh.importers.bandwidth import network
from fairmesh.importers.lifetime import sensors
from fairmesh.importers.models import lp

__all__ = ["lp", "network", "sensors"]
