"""The serving end of HTTP/2 against bytes that no client of ours would send."""

from contextlib import suppress

import hpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kvstore.daemon.listener import has_http2_mark, has_tls_mark
from kvstore.net.http2 import Http2Client, Http2Server, ProtocolError, with_prefix

MIB = 1 << 20
DATA, HEADERS, SETTINGS, PING, CONTINUATION = 0, 1, 4, 6, 9
OPENING = b"".join(Http2Client([(":path", "/a")], says_one_call=True).outgoing)
UNTIL_HEADERS = OPENING[: -len(Http2Client([(":path", "/a")]).outgoing[-1])]


def frame(kind, flags, stream, payload):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def opened():
    server = Http2Server()
    server.feed(OPENING)
    return server


@given(st.lists(st.binary(max_size=300), max_size=5), st.integers(1, 50))
def test_messages_arrive_whole_however_the_bytes_are_cut(messages, step):
    client, server, found = Http2Client([(":path", "/a")], says_one_call=True), Http2Server(), []
    for message in messages:
        assert not client.send(with_prefix(message))
    data = b"".join(client.outgoing)
    for offset in range(0, len(data), step):
        server.feed(data[offset : offset + step])
        while server.has_message:
            found.append(server.take_message())
    assert (server.headers, found) == ({":path": "/a"}, messages)


FRAMES = st.builds(frame, st.integers(0, 10), st.integers(0, 63), st.integers(0, 2), st.binary())


@given(st.sampled_from([b"", UNTIL_HEADERS, OPENING]), st.lists(FRAMES | st.binary(), max_size=40))
def test_no_bytes_raise_anything_but_a_protocol_error_or_get_a_long_answer(opening, pieces):
    server = Http2Server()
    with suppress(ProtocolError):
        for piece in opening, *pieces:
            server.feed(piece)
            while server.has_message:
                server.take_message()
    assert len(server.outgoing) <= 10


@given(st.integers(0, len(OPENING) - 1), st.integers(1, 255))
def test_no_damaged_byte_of_an_opening_raises_anything_but_a_protocol_error(place, flip):
    damaged = bytearray(OPENING)
    damaged[place] ^= flip
    server = Http2Server()
    with suppress(ProtocolError):
        server.feed(bytes(damaged))
    assert not server.data


@pytest.mark.parametrize(
    "flood",
    [
        frame(PING, 0, 0, bytes(8)) * 10,
        frame(SETTINGS, 0, 0, b"") * 10,
        frame(DATA, 0, 1, b""),
        frame(DATA, 0, 1, bytes(MIB)) * 17,
        frame(DATA, 0, 1, bytes(MIB + 1)),
        frame(HEADERS, 4, 1, hpack.Encoder().encode({"authorization": "another"})),
        frame(HEADERS, 4, 3, b""),
    ],
    ids=["pings", "settings", "empty", "past the window", "big frame", "headers", "second call"],
)
def test_what_could_cost_without_bound_ends_the_call(flood):
    with pytest.raises(ProtocolError):
        opened().feed(flood)


@pytest.mark.parametrize(
    "frames",
    [
        frame(DATA, 0, 1, b"x"),
        frame(HEADERS, 0, 1, bytes(20_000)),
        frame(HEADERS, 0, 1, b"") + frame(CONTINUATION, 0, 1, b"") * 10,
    ],
    ids=["data", "long", "endless"],
)
def test_the_headers_come_first_and_are_short(frames):
    with pytest.raises(ProtocolError):
        Http2Server().feed(UNTIL_HEADERS + frames)


def test_a_message_that_is_too_big_is_refused_by_its_first_five_bytes():
    server = opened()
    server.feed(frame(DATA, 0, 1, (65 * MIB).to_bytes(5)))
    with pytest.raises(ProtocolError):
        assert server.has_message


def test_only_a_marked_opening_is_taken_for_ours():
    assert has_http2_mark(OPENING) and has_http2_mark(OPENING[:30]) is None
    assert has_http2_mark(b"".join(Http2Client([]).outgoing)) is False
    assert has_http2_mark(b"GET / HTTP/1.1\r\n") is False


@given(st.binary(min_size=1, max_size=40), st.booleans())
def test_no_first_bytes_keep_the_listener_waiting_past_what_it_peeks_at(first, is_tls):
    first = b"\x16" * is_tls + first
    for judge in has_http2_mark, has_tls_mark:
        assert not judge(first)
        assert judge(first.ljust(4096, b"\0")) is False
