"""As much HTTP/2 (RFC 9113) as a client needs for one stream. Bytes in, bytes out.

A frame is three bytes of length, a type, flags, four bytes of stream number, and its payload.
"""

import re
import struct
from collections.abc import Iterable

import hpack

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HEAD = struct.Struct(">IBI")  # the length and the type share the first field
_SETTING = struct.Struct(">HI")
_DATA, _HEADERS, _, _RESET, _SETTINGS, _, _PING, _GO_AWAY, _WINDOW_UPDATE, _CONTINUATION = range(10)
_END_STREAM = _ACK = 0x1
_END_HEADERS, _PADDED, _PRIORITY = 0x4, 0x8, 0x20
_ENABLE_PUSH, _INITIAL_WINDOW, _MAX_FRAME = 2, 4, 5
_CONNECTION, _STREAM = 0, 1
_DEFAULT_WINDOW_BYTES, _DEFAULT_FRAME_BYTES = 65_535, 16_384

_HTTP_1 = re.compile(rb"HTTP/1\.[01] ([0-9]{3})")

_WINDOW_BYTES = 16 << 20
_FRAME_BYTES = 1 << 20


class ProtocolError(Exception):
    """It has a message only if the other end was recognised."""


class Exchange:
    def __init__(self, headers: Iterable[tuple[str, str]]) -> None:
        self.outgoing = [_PREFACE]
        """To be written, and cleared."""
        self.data = bytearray()
        """To be consumed, and then acknowledged."""
        self.headers: dict[str, str] = {}
        """Of the response, with its trailers."""
        self.has_settings = self.has_ended = self.is_reset = False
        self.sent_bytes = 0
        self._unparsed = bytearray()
        self._decoder, self._header_block, self._is_last_block = hpack.Decoder(), b"", False
        self._windows = [_DEFAULT_WINDOW_BYTES] * 2  # by stream number
        self._initial_window, self._frame_bytes = _DEFAULT_WINDOW_BYTES, _DEFAULT_FRAME_BYTES
        self._unacknowledged = 0
        settings = (_ENABLE_PUSH, 0), (_INITIAL_WINDOW, _WINDOW_BYTES), (_MAX_FRAME, _FRAME_BYTES)
        self._put(_SETTINGS, 0, _CONNECTION, b"".join(_SETTING.pack(*pair) for pair in settings))
        self._put(_WINDOW_UPDATE, 0, _CONNECTION, _WINDOW_BYTES.to_bytes(4))
        self._put(_HEADERS, _END_HEADERS, _STREAM, hpack.Encoder().encode(headers, huffman=False))

    @property
    def held_bytes(self) -> int:
        """What has arrived and has not been consumed."""
        return len(self._unparsed) + len(self.data)

    def send(self, data: memoryview, *, is_last: bool = False) -> memoryview:
        """As much as the other end has room for. Returns the rest."""
        windows = self._windows
        while data and (size := min(len(data), self._frame_bytes, *windows)) > 0:
            self._put(_DATA, _END_STREAM * (is_last and size == len(data)), _STREAM, data[:size])
            windows[_CONNECTION] -= size
            windows[_STREAM] -= size
            self.sent_bytes += size
            data = data[size:]
        return data

    def acknowledge(self) -> None:
        """Let the other end send as much again as has arrived."""
        if self._unacknowledged >= _WINDOW_BYTES // 4:
            for stream in _CONNECTION, _STREAM:
                self._put(_WINDOW_UPDATE, 0, stream, self._unacknowledged.to_bytes(4))
            self._unacknowledged = 0

    def feed(self, data: bytes) -> None:
        unparsed = self._unparsed
        unparsed += data
        if not self.has_settings and (line := _HTTP_1.match(unparsed)):
            status = line[1].decode()
            raise ProtocolError(f"it answered in HTTP/1 with status {status}; gRPC needs HTTP/2")
        while len(unparsed) >= _HEAD.size and not self.has_ended:
            first, flags, stream = _HEAD.unpack_from(unparsed)
            length, kind, stream = first >> 8, first & 0xFF, stream & 0x7FFFFFFF
            is_in_order = self.has_settings or kind == _SETTINGS
            if length > _FRAME_BYTES or stream > _STREAM or not is_in_order:
                raise ProtocolError
            if len(unparsed) < (end := _HEAD.size + length):
                return
            payload = unparsed[_HEAD.size : end]
            del unparsed[:end]
            try:
                self._on_frame(kind, flags, stream, payload)
            except (hpack.HPACKError, struct.error, IndexError, UnicodeError):
                raise ProtocolError from None

    def _on_frame(self, kind: int, flags: int, stream: int, payload: bytearray) -> None:
        if kind == _DATA:
            self._unacknowledged += len(payload)
            self.data += _unpadded(payload, flags)
            self.has_ended = bool(flags & _END_STREAM)
        elif kind == _WINDOW_UPDATE:
            self._windows[stream] += int.from_bytes(payload) & 0x7FFFFFFF
        elif kind in (_HEADERS, _CONTINUATION):
            self._on_headers(kind, flags, payload)
        elif kind == _PING and not flags & _ACK:
            self._put(_PING, _ACK, _CONNECTION, payload)
        elif kind == _SETTINGS and not flags & _ACK:
            self._on_settings(dict(_SETTING.iter_unpack(payload)))
        elif kind == _RESET or (kind == _GO_AWAY and not int.from_bytes(payload[:4])):
            self.has_ended = self.is_reset = True  # any other GOAWAY lets the stream finish

    def _on_headers(self, kind: int, flags: int, payload: bytearray) -> None:
        if kind == _HEADERS:
            payload = _unpadded(payload, flags)[5 if flags & _PRIORITY else 0 :]
            self._header_block, self._is_last_block = b"", bool(flags & _END_STREAM)
        self._header_block += payload
        if len(self._header_block) > _FRAME_BYTES:
            raise ProtocolError
        if flags & _END_HEADERS:
            self.headers.update(self._decoder.decode(self._header_block))  # type: ignore[arg-type]
            self.has_ended = self._is_last_block

    def _on_settings(self, settings: dict[int, int]) -> None:
        initial = settings.get(_INITIAL_WINDOW, self._initial_window)
        self._windows[_STREAM] += initial - self._initial_window
        self._initial_window, self.has_settings = initial, True
        self._frame_bytes = settings.get(_MAX_FRAME, self._frame_bytes)
        self._put(_SETTINGS, _ACK, _CONNECTION, b"")

    def _put(
        self, kind: int, flags: int, stream: int, payload: bytes | bytearray | memoryview
    ) -> None:
        self.outgoing.append(_HEAD.pack(len(payload) << 8 | kind, flags, stream) + payload)


def _unpadded(payload: bytearray, flags: int) -> bytearray:
    return payload[1 : len(payload) - payload[0]] if flags & _PADDED else payload
