"""What clients may ask of the server. docs/http.md lists these for users."""

import trio

CONNECTIONS_MAX = 512
STREAMS_MAX = 256  # Of those connections.
HEAD_BYTES_MAX = 2**14
BODY_BYTES_MAX = 2**22
BODIES_BYTES_MAX = 2**26  # Of all requests together.
CLIENT_SECONDS = 10.0  # For a handshake, a head, a body, or to take the next piece of an answer.
PIECE_BYTES = 2**16
WAIT_SECONDS_MAX = 300
QUEUE_SECONDS = 2.0

# In each second, of all clients together.
CONNECTION_RATE = 1000
READ_RATE = 1000
PATCH_RATE = 200
ANONYMOUS_RATE = 100  # For /healthz, and as many again for requests that are refused.


class RateLimit:
    """A leaky bucket. It lets a second's worth through at once, and makes the rest queue."""

    def __init__(self, rate: float) -> None:
        self._interval, self._next = 1 / rate, -float("inf")

    async def admit(self) -> bool:
        """False if the queue is full. That takes time too, so that it invites no flood."""
        now = trio.current_time()
        turn = max(self._next, now - 1)
        if admitted := turn <= now + QUEUE_SECONDS:
            self._next = turn + self._interval
        if turn > now:
            await trio.sleep(min(turn - now, QUEUE_SECONDS))
        return admitted
