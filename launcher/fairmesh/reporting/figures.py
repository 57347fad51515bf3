"""The style that all pictures share, and their encoding as data URIs."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure

INK, FAINT, RULE, ALARM = "#1f2933", "#616e7c", "#d9dee4", "#c62828"

_STYLE: dict[str, Any] = {
    "font.size": 10,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": RULE,
    "axes.labelcolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#eceff3",
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "legend.frameon": False,
    "svg.hashsalt": "fairmesh",
}


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """Not through pyplot, so that a caller's backend, style and open figures play no part."""
    with style.context(["default", _STYLE]):
        yield Figure((width, height), layout="constrained")


def to_uri(fig: Figure) -> str:
    fig.savefig(svg := io.BytesIO(), format="svg", dpi=170, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def short_number(value: float, _position: object = None) -> str:
    return f"{float(f'{value:.3g}'):,g}"
