"""A stream that is served on the event loop shares that loop with the rest of the node."""

import asyncio

from kvstore.daemon.served import ServedCall
from kvstore.net.http2 import Http2Client
from kvstore.protocol.rights import denied

EMPTY_MESSAGE = bytes(5)


def opened():
    client, call = Http2Client([(":path", "/a")], says_one_call=True), ServedCall("here")
    call.data_received(b"".join(client.outgoing))
    client.outgoing.clear()
    return client, call


def send(client, call, data):
    assert not client.send(memoryview(data))
    call.data_received(b"".join(client.outgoing))


def test_a_backlog_of_messages_lets_other_tasks_run():
    async def run():
        client, call = opened()
        send(client, call, EMPTY_MESSAGE * 10_000)
        taken = []

        async def read():
            while len(taken) < 10_000:
                taken.append(await call.receive())

        reading = asyncio.create_task(read())
        await asyncio.sleep(0)
        assert 0 < len(taken) < 1000
        await reading

    asyncio.run(run())


def test_what_a_refused_caller_goes_on_sending_is_dropped_unread():
    async def refuse(route, info, begin):
        raise denied("no")

    async def run():
        client, call = opened()
        answering = asyncio.create_task(call.answer(refuse))
        await asyncio.sleep(0)
        send(client, call, EMPTY_MESSAGE * 10_000)
        assert call.incomplete_bytes == 0 and not answering.done()
        call.connection_lost(None)
        await answering

    asyncio.run(run())
