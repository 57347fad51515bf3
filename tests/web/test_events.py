"""The stream and the cache, on a clock that jumps."""

import trio

from fairmesh.serving.changes import Changes, Status
from fairmesh.web.caching import Cache
from fairmesh.web.events import EVENTS_KEPT, Events, Stream
from fairmesh.web.mirror import Mirror


async def test_client_that_lags_gets_a_new_snapshot_and_an_idle_one_a_heartbeat(
    autojump_clock, nursery
):
    events = Events(mirror := Mirror(lambda seconds: None))
    events._listeners = 1

    async def change(*values):
        for value in values:
            mirror.take(Changes(Status(0, True, 0, 0, 0), {"a": value, "b": 1}, (), {}))
            await trio.sleep(1)

    nursery.start_soon(events.run)
    await change(0)
    stream = Stream(events)
    assert b'"x":{"a":0,"b":1}' in await anext(stream)
    await change(1, 2)
    assert b'"x":{"a":1}' in await anext(stream) and b'"x":{"a":2}' in await anext(stream)
    await change(*range(3, EVENTS_KEPT + 4))
    caught_up = await anext(stream)
    assert caught_up.startswith(b"event: snapshot") and b'"a":%d' % (EVENTS_KEPT + 3) in caught_up
    assert await anext(stream) == b":\n\n"


async def test_cache_makes_one_answer_for_many_and_none_is_stale():
    version, made = 0, []
    cache = Cache(lambda: version, lambda: made.append(version) or made[-1])

    async def ask():
        wanted = version
        assert await cache.get() >= wanted

    for version in range(3):  # noqa: B007
        async with trio.open_nursery() as nursery:
            for _ in range(50):
                nursery.start_soon(ask)
    assert made == [0, 1, 2]
