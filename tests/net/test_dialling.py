"""Our calling end of gRPC, against grpcio's serving end and against made-up frames."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from random import Random

import grpc
import hpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kvstore.aio import Client
from kvstore.client.transport.connection import LoopConnection
from kvstore.client.transport.session import Session
from kvstore.net.credentials import NONE
from kvstore.net.dialling import Call, TcpNetwork
from kvstore.net.http2 import Http2Client, ProtocolError
from kvstore.net.ports import free_addresses
from kvstore.net.streams import Disconnected, Ended
from kvstore.v1.kv_pb2 import Request

MIB = 1 << 20


@pytest.fixture(scope="module")
def server():
    def pour(requests, context):
        for server.poured in range(200):
            yield bytes(MIB)

    routes = {
        "Echo": lambda requests, context: requests,
        "Refuse": lambda requests, context: context.abort(
            grpc.StatusCode.ABORTED, "né 100% " * 500
        ),
        "Deaf": lambda requests, context: time.sleep(1) or iter(()),
        "Pour": pour,
    }
    handlers = {name: grpc.stream_stream_rpc_method_handler(f) for name, f in routes.items()}
    options = [("grpc.max_receive_message_length", -1), ("grpc.keepalive_time_ms", 20)]
    server = grpc.server(ThreadPoolExecutor(4), options=options)
    server.add_registered_method_handlers("t", handlers)
    one_batch = grpc.stream_stream_rpc_method_handler(lambda batches, _: next(batches) and iter(()))
    server.add_registered_method_handlers("kvstore.v1.KV", {"Batch": one_batch})
    server.address = free_addresses(1)[0]
    server.add_insecure_port(server.address)
    server.start()
    yield server
    server.stop(0).wait()


def talk(address, route, story):
    async def main():
        network = TcpNetwork()
        with closing(network.open(address, f"/t/{route}")) as stream:
            await asyncio.wait_for(story(stream), 30)
        await network.close()

    asyncio.run(main())


def test_messages_of_all_sizes_pass_whole_through_many_windows(server):
    sizes = [0, 1, 4, 16_379, 16_380, 65_530, 65_531, MIB, 20 * MIB] * 3 + [*range(300)]
    messages = [Random(n).randbytes(size) for n, size in enumerate(sizes)]

    async def story(stream):
        async def send_all():
            for message in messages:
                await stream.send(message)
            await stream.send(b"last", is_last=True)

        sending = asyncio.create_task(send_all())
        for message in *messages, b"last":
            assert hash(await stream.receive()) == hash(message)
        await sending
        with pytest.raises(Ended) as ending:
            await stream.receive()
        assert ending.value.status == 0

    talk(server.address, "Echo", story)


def test_a_status_arrives_with_its_words(server):
    async def story(stream):
        with pytest.raises(Ended) as ending:
            await stream.receive()
        assert (ending.value.status, ending.value.details) == (10, "né 100% " * 500)

    talk(server.address, "Refuse", story)


def test_neither_end_can_fill_the_others_memory(server):
    async def send_unread(stream):
        with pytest.raises(Disconnected):
            for _ in range(100):
                await stream.send(bytes(MIB))

    async def read_late(stream):
        await asyncio.sleep(0.5)
        assert server.poured < 40
        assert sum([len(await stream.receive()) for _ in range(200)]) == 200 * MIB

    talk(server.address, "Deaf", send_unread)
    talk(server.address, "Pour", read_late)


def test_only_requests_that_have_left_whole_are_in_doubt_when_the_stream_ends(server):
    async def main():
        connection = LoopConnection(server.address, network := TcpNetwork(), print)
        deadline = asyncio.get_running_loop().time() + 60
        writes = ({"ops": [{"put": bytes(size)}]} for size in (1, MIB, 60 * MIB, 1))
        replies = [connection.send(Request(commit=write), deadline) for write in writes]
        await connection.run()
        await network.close()
        return [reply.result().name for reply in replies]

    assert asyncio.run(main()) == ["LOST", "LOST", "NOT_SENT", "NOT_SENT"]


def frame(kind, flags, stream, payload):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def test_padding_priority_and_continuations_are_understood_byte_by_byte():
    block, exchange = hpack.Encoder().encode({"grpc-status": "7"}), Http2Client([])
    frames = [
        frame(4, 0, 0, b""),
        frame(0x42, 0, 0, b"of no known type"),
        frame(0, 0x8, 1, b"\2data\0\0"),
        frame(7, 0, 0, (1).to_bytes(4) + bytes(4)),
        frame(1, 0x29, 1, b"\1" + bytes(5) + block[:3] + b"\0"),
        frame(9, 0x4, 1, block[3:]),
    ]
    for byte in b"".join(frames):
        assert not exchange.has_ended
        exchange.feed(bytes([byte]))
    assert (exchange.data, exchange.headers, exchange.has_ended) == (
        b"data",
        {"grpc-status": "7"},
        True,
    )


@given(
    st.lists(
        st.builds(frame, st.integers(0, 10), st.integers(0, 63), st.integers(0, 2), st.binary())
    )
)
def test_no_frames_raise_anything_but_a_protocol_error_or_stall_a_sender(frames):
    exchange = Http2Client([])
    with suppress(ProtocolError):
        exchange.feed(b"".join([frame(4, 0, 0, b""), *frames]))
    assert len(exchange.send(memoryview(b"data"))) <= 4


def test_a_response_that_is_slow_to_arrive_is_not_taken_for_silence(new_cluster):
    cluster, value, dialled = new_cluster(1), Random(0).randbytes(MIB), []
    cluster.connect().put("big", value)

    class Trickling(Call):
        """What has arrived is passed on at 400 kB a second."""

        due = 0

        def data_received(self, data):
            loop = asyncio.get_running_loop()
            for offset in range(0, len(data), 4000):
                piece = data[offset : offset + 4000]
                self.due = max(self.due, loop.time()) + len(piece) / 400_000
                loop.call_at(self.due, super().data_received, piece)

    class Slow(TcpNetwork):
        def open(self, address, route):
            dialled.append(address)
            return Trickling(address, route, NONE, None)

    async def fetch():
        async with Client(Session(cluster.endpoints, Slow(), 20)) as db:
            return await db.get("big")

    assert asyncio.run(fetch()) == value and len(dialled) == 1
