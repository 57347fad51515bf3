"""The waterfiller as a whole command, from an instance file to a file of values.

Usage: python benchmarks/waterfill_command.py INSTANCE OUT
"""

import json
import sys
import time
from pathlib import Path

from waterfiller import waterfill

from fairmesh import Instance

instance, started = Instance.load(sys.argv[1]), time.perf_counter()
values = waterfill(instance).tolist()
seconds, x = time.perf_counter() - started, dict(zip(instance.agents, values, strict=True))
Path(sys.argv[2]).write_text(json.dumps({"seconds": seconds, "x": x}))
