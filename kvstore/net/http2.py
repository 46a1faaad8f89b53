"""As much HTTP/2 (RFC 9113) as one gRPC call needs, at either end. Bytes in, bytes out.

A frame is three bytes of length, a type, flags, four bytes of stream number, and its payload. In
the payloads of DATA frames, each gRPC message follows a zero byte and four bytes of length.

A caller may begin with a setting that HTTP/2 does not define, which other servers ignore. It tells
a node that the connection carries one call only, so the node can serve it with `Http2Server`.
"""

import re
import struct
from collections.abc import Iterable

import hpack

from kvstore.net.streams import MAX_MESSAGE_BYTES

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
_OUR_SETTINGS = b"".join(
    _SETTING.pack(*pair)
    for pair in [(_ENABLE_PUSH, 0), (_INITIAL_WINDOW, _WINDOW_BYTES), (_MAX_FRAME, _FRAME_BYTES)]
)
_ONE_CALL = _SETTING.pack(0xF0CB, 1)
_PREFIX_BYTES = 5
_MOST_CONTROL_FRAMES = 8

ONE_CALL_OPENING = (
    _PREFACE + _HEAD.pack(len(_ONE_CALL + _OUR_SETTINGS) << 8 | _SETTINGS, 0, 0) + _ONE_CALL
)
"""The first bytes from a caller that sends that setting."""


class ProtocolError(Exception):
    """It has a message only if the other end was recognised."""


class Http2End:
    _MAX_HEADER_BYTES = _FRAME_BYTES

    def __init__(self, first_settings: bytes = b"") -> None:
        self.outgoing: list[bytes] = []
        """To be written, and cleared."""
        self.data = bytearray()
        """To be consumed, and then acknowledged."""
        self.headers: dict[str, str] = {}
        """Those of the other end, with its trailers."""
        self.has_settings = self.has_ended = self.is_reset = False
        self.sent_bytes = 0
        self._unparsed = bytearray()
        self._decoder, self._header_block, self._is_last_block = hpack.Decoder(), b"", False
        self._windows = [_DEFAULT_WINDOW_BYTES] * 2  # by stream number
        self._initial_window, self._frame_bytes = _DEFAULT_WINDOW_BYTES, _DEFAULT_FRAME_BYTES
        self._unacknowledged = 0
        self._put(_SETTINGS, 0, _CONNECTION, first_settings + _OUR_SETTINGS)
        self._put(_WINDOW_UPDATE, 0, _CONNECTION, _WINDOW_BYTES.to_bytes(4))

    @property
    def held_bytes(self) -> int:
        """What has arrived and has not been consumed."""
        return len(self._unparsed) + len(self.data)

    @property
    def has_message(self) -> bool:
        """Raises ProtocolError if the next one is too big, or compressed."""
        if len(data := self.data) < _PREFIX_BYTES:
            return False
        if (size := int.from_bytes(data[:_PREFIX_BYTES])) > MAX_MESSAGE_BYTES:
            raise ProtocolError
        return len(data) >= _PREFIX_BYTES + size

    def take_message(self) -> bytes:
        end = _PREFIX_BYTES + int.from_bytes(self.data[:_PREFIX_BYTES])
        message = bytes(memoryview(self.data)[_PREFIX_BYTES:end])
        del self.data[:end]
        return message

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
        """Let the other end send more, unless a whole message is still waiting to be taken."""
        if self._unacknowledged >= _WINDOW_BYTES // 4 and not self.has_message:
            for stream in _CONNECTION, _STREAM:
                self._put(_WINDOW_UPDATE, 0, stream, self._unacknowledged.to_bytes(4))
            self._unacknowledged = 0

    def feed(self, data: bytes) -> None:
        unparsed = self._unparsed
        unparsed += data
        if not (self.has_settings or self._check_opening(unparsed)):
            return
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

    def _check_opening(self, unparsed: bytearray) -> bool:
        """Whether frames come next."""
        raise NotImplementedError

    def _on_frame(self, kind: int, flags: int, stream: int, payload: bytearray) -> None:
        if kind == _DATA:
            self._unacknowledged += len(payload)
            if self._unacknowledged > _WINDOW_BYTES + _DEFAULT_WINDOW_BYTES:
                raise ProtocolError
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
        if len(self._header_block) > self._MAX_HEADER_BYTES:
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


class Http2Client(Http2End):
    def __init__(self, headers: Iterable[tuple[str, str]], *, says_one_call: bool = False) -> None:
        super().__init__(_ONE_CALL * says_one_call)
        self.outgoing.insert(0, _PREFACE)
        self._put(_HEADERS, _END_HEADERS, _STREAM, _encode(headers))

    def _check_opening(self, unparsed: bytearray) -> bool:
        if line := _HTTP_1.match(unparsed):
            status = line[1].decode()
            raise ProtocolError(f"it answered in HTTP/1 with status {status}; gRPC needs HTTP/2")
        return True


class Http2Server(Http2End):
    """Only for `Http2Client`, so it refuses what that never sends, and answers few frames."""

    _MAX_HEADER_BYTES = 16 << 10

    def __init__(self) -> None:
        super().__init__()
        self._has_preface = False
        self._control_frames = 0

    def send_headers(self, headers: Iterable[tuple[str, str]], *, is_last: bool = False) -> None:
        self._put(_HEADERS, _END_HEADERS | _END_STREAM * is_last, _STREAM, _encode(headers))

    def _check_opening(self, unparsed: bytearray) -> bool:
        if not self._has_preface:
            if not _PREFACE.startswith(unparsed[: len(_PREFACE)]):
                raise ProtocolError
            if len(unparsed) >= len(_PREFACE):
                del unparsed[: len(_PREFACE)]
                self._has_preface = True
        return self._has_preface

    def _on_frame(self, kind: int, flags: int, stream: int, payload: bytearray) -> None:
        if kind in (_DATA, _WINDOW_UPDATE) and self.headers:
            is_allowed = bool(payload)
        else:
            self._control_frames += 1
            is_repeat = kind in (_HEADERS, _CONTINUATION) and bool(self.headers)
            is_allowed = self._control_frames <= _MOST_CONTROL_FRAMES
            is_allowed &= kind != _DATA and not is_repeat
        if not is_allowed:
            raise ProtocolError
        super()._on_frame(kind, flags, stream, payload)


def with_prefix(message: bytes) -> memoryview:
    return memoryview(len(message).to_bytes(_PREFIX_BYTES) + message)


def _encode(headers: Iterable[tuple[str, str]]) -> bytes:
    return hpack.Encoder().encode(headers, huffman=False)


def _unpadded(payload: bytearray, flags: int) -> bytearray:
    return payload[1 : len(payload) - payload[0]] if flags & _PADDED else payload
