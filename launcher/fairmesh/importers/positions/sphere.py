"""Longitudes and latitudes, which wrap at longitude 180 and meet at the poles."""

from collections.abc import Callable

import numpy as np

from fairmesh_protocol.arrays import Floats

EARTH_METRES = 6_371_008.8
FLAT_DEGREES = 10  # Over so few degrees of longitude, the meridians are nearly parallel.


def in_metres(at: Floats) -> Floats:
    """Three coordinates from the Earth's centre, for each longitude and latitude."""
    lon, lat = np.radians(at).T
    direction = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.column_stack([EARTH_METRES * part for part in direction])


def unwrapped(at: Floats) -> Floats:
    """With longitudes that do not jump between neighbours: 179 and -179 become 179 and 181."""
    lon = at[:, 0]
    if np.ptp(lon) > 180:
        lon = min(lon, lon % 360, (lon + 180) % 360 - 180, key=np.ptp)
    return np.column_stack([lon, at[:, 1:]])


def middle(at: Floats, flat_middle: Callable[[Floats], Floats]) -> Floats:
    """The middle of some places, given how to find that of points in a flat space."""
    at = unwrapped(at)
    if np.ptp(at[:, 0]) <= FLAT_DEGREES:
        lon, lat = flat_middle(at)
        return np.array([lon - 360 if lon > 180 else lon, lat])
    x, y, z = flat_middle(in_metres(at))
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
