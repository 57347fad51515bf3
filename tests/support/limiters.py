"""A callback that runs beside the agents and logs its calls, as limiters that outlast a service."""

from itertools import accumulate

_HOOK = """import os, time
last = {{}}
def limit(agent, value):
    {before}
    with open({log!r}, "a") as log:
        print(agent, repr(value), file=log)
    {after}
    last[agent] = value
"""


class LoggedLimiters:
    """`before` and `after` are statements that each call runs around its line in the log."""

    def __init__(self, folder, before="pass", after="pass"):
        self._log, self.on_value = folder / "calls", f"{folder}/hook.py:limit"
        self._log.touch()
        code = _HOOK.format(log=str(self._log), before=before, after=after)
        (folder / "hook.py").write_text(code)

    @property
    def calls(self):
        return [(v, float(x)) for v, x in map(str.split, self._log.read_text().splitlines())]

    @property
    def rates(self):
        return dict(self.calls)

    @property
    def highest_total(self):
        states = accumulate(self.calls, lambda rates, call: rates | dict([call]), initial={})
        return max(sum(rates.values()) for rates in states)
