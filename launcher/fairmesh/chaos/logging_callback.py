"""The callback of real processes. Each runs a copy, which is named after its device.

It tells of each call's start and return through one named pipe, so all are heard in order.
"""

import json
import os
import time
from itertools import count
from pathlib import Path

CALLS_NAME, LAGS_NAME = "calls", "lags.json"
QUICK_SECONDS = 0.002

_HERE, _NUMBERS = Path(__file__), count()


def apply(agent: str, value: float) -> None:
    lags = json.loads(_HERE.with_name(LAGS_NAME).read_text())
    call: list[object] = [os.getpid(), next(_NUMBERS)]
    _tell([*call, _HERE.stem, agent, value])
    time.sleep(max([QUICK_SECONDS, *(seconds for name, seconds in lags if name in (agent, ""))]))
    _tell(call)


def _tell(entry: list[object]) -> None:
    with _HERE.with_name(CALLS_NAME).open("wb", buffering=0) as pipe:
        pipe.write(json.dumps(entry).encode() + b"\n")
