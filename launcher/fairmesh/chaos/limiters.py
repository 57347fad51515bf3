"""The limiters that a schedule's callbacks set: what each was given, and how long calls take."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from random import Random

import trio

from fairmesh.chaos.history import Call, History

EVERY_AGENT = ""
QUICK_SECONDS = 0.002  # The longest that a simulated call takes with no lag.


class Limiters:
    def __init__(self, history: History) -> None:
        self._history = history
        self.calls: list[Call] = []  # All that have started.
        self.values: dict[str, float] = {}  # By agent, of its last call that returned.
        self.on_lags: Callable[[list[tuple[str, float]]], None] = lambda lags: None
        self._lags: list[tuple[str, float]] = []
        self._started = trio.Event()

    def start_call(self, call: Call) -> None:
        self.calls.append(call)
        self._history.start_call(call)
        self._started.set()
        self._started = trio.Event()

    def end_call(self, call: Call) -> None:
        self.values[call.agent] = call.value
        self._history.end_call(call)

    async def next_call(self, device: str | None) -> Call:
        """Returns once one has started on that device."""
        while True:
            seen = len(self.calls)
            await self._started.wait()
            for call in self.calls[seen:]:
                if call.device == device:
                    return call

    def given(self, agent: str, since: int) -> list[float]:
        """Its values in the calls from that index on."""
        return [call.value for call in self.calls[since:] if call.agent == agent]

    @contextmanager
    def lagging(self, agent: str, seconds: float) -> Iterator[None]:
        """Each of its calls that starts within the block takes this long."""
        self._lags.append(lag := (agent, seconds))
        self.on_lags(self._lags)
        try:
            yield
        finally:
            self._lags.remove(lag)
            self.on_lags(self._lags)

    def simulated(
        self, random: Random, device: str | None, process: int = 0
    ) -> Callable[[str, float], Awaitable[None]]:
        """A callback that takes its time on the simulator's clock."""

        async def apply(agent: str, value: float) -> None:
            self.start_call(call := Call(device, agent, value, process))
            lags = [seconds for name, seconds in self._lags if name in (agent, EVERY_AGENT)]
            if (seconds := max(lags, default=QUICK_SECONDS * random.uniform(-3, 1))) > 0:
                await trio.sleep(seconds)
            self.end_call(call)

        return apply
