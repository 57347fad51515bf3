"""Taking other devices' calls about rows, and sending a receipt for each offer."""

from collections.abc import Callable
from contextlib import suppress

import trio

from fairmesh_protocol.errors import Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.replication.messages import ROWS_LISTENER, Offer, Receipt
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Disconnected, Gone
from fairmesh_runtime.transport.endpoint import Endpoint

CALL_FAILURES = (Disconnected, Gone, Violation, trio.TooSlowError)


class OfferListener:
    def __init__(
        self,
        device: int,
        endpoint: Endpoint,
        patience: float,
        tasks: trio.Nursery,
        answer: Callable[[Offer, int], Receipt],  # Given the caller's id.
    ) -> None:
        self._id, self._endpoint, self._patience = device, endpoint, patience
        self._tasks, self._answer = tasks, answer
        self._callers: dict[int, trio.CancelScope] = {}  # Around the present call of each.
        endpoint.on_hello = self._note_hello

    def close(self) -> None:
        self._endpoint.on_hello = lambda ends, site: None

    def _note_hello(self, ends: Ends, site: int | None) -> None:
        """Any device of the deployment may call, though it is newer than our file."""
        if site is None or ends != (site, ROWS_LISTENER + self._id):
            return
        self._endpoint.sites[site] = site
        if site not in self._callers:
            self._callers[site] = trio.CancelScope()
            self._endpoint.accept_calls(ends, lambda: self._callers[site].cancel())
            self._tasks.start_soon(self._keep_answering, ends)

    async def _keep_answering(self, ends: Ends) -> None:
        while True:
            with trio.move_on_after(self._patience) as idle:
                connection, _ = await self._endpoint.accept(ends, 0)
            if idle.cancelled_caught:
                break
            self._callers[ends.caller] = trio.CancelScope()
            try:
                with self._callers[ends.caller], suppress(*CALL_FAILURES):
                    while True:
                        with trio.fail_after(self._patience):
                            offer = await connection.receive(Offer, FRAME_BYTES_MAX)
                            await connection.send(frame(self._answer(offer, ends.caller)))
            finally:
                await connection.close()
        del self._callers[ends.caller]
        await self._endpoint.refuse_calls(ends)
