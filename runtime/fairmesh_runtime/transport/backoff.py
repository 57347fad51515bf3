"""Trying again less and less often."""

import trio


class Backoff:
    """Pauses double from `least` to `most` patiences, and start over once a try has lasted one."""

    def __init__(self, patience: float, least: float, most: float) -> None:
        self._patience, self._least, self._most = patience, least * patience, most * patience
        self._pause = self._tried_at = 0.0

    def next_pause(self) -> float:
        now = trio.current_time()
        doubled = 0 if now > self._tried_at + self._patience else 2 * self._pause
        self._pause = min(max(doubled, self._least), self._most)
        self._tried_at = now + self._pause
        return self._pause
