"""What Kafka has and Tansu lacks, as a proxy in front of it: TLS, SASL and `max.message.bytes`."""

import base64
import hashlib
import hmac
import io
import os
import socket
import socketserver
import struct
import threading
from contextlib import suppress

from aiokafka.protocol import admin, produce

from kvstore.net.ports import free_addresses

_PRODUCE, _HANDSHAKE, _API_VERSIONS, _DESCRIBE_CONFIGS, _AUTHENTICATE = 0, 17, 18, 32, 36
_TOO_LARGE, _NOT_AUTHORIZED, _UNSUPPORTED_MECHANISM, _AUTHENTICATION_FAILED = 10, 29, 33, 58


class KafkaFront:
    def __init__(self, broker_port):
        (self.address,), self.broker_port = free_addresses(1), broker_port
        self.reset()
        port = int(self.address.partition(":")[2])
        self._server = _Server(("127.0.0.1", port), _Connection)
        self._server.front = self
        threading.Thread(target=self._server.serve_forever, args=[0.01]).start()

    def reset(self):
        self.tls = None
        self.login = None
        """The mechanism, the user and the password."""
        self.most_bytes, self.tells_limit = 1_048_588, True

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self.front = front = self.server.front
        self.is_admitted, self.exchange = front.login is None, None
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", front.broker_port)) as broker,
        ):
            self.broker, client = broker, self.request
            with front.tls.wrap_socket(client, server_side=True) if front.tls else client as client:
                while True:
                    _send(client, self.answer(_receive(client)))

    def answer(self, frame):
        api, version, _, name_bytes = struct.unpack_from(">hhih", frame)
        header, body = frame[: 10 + name_bytes], io.BytesIO(frame[10 + name_bytes :])
        if api == _HANDSHAKE:
            response = self.shake_hands(admin.SaslHandShakeRequest_v1.decode(body))
        elif api == _AUTHENTICATE:
            response = self.authenticate(admin.SaslAuthenticateRequest_v1.decode(body))
        elif api != _API_VERSIONS and not self.is_admitted:
            raise ConnectionError
        elif api == _PRODUCE:
            kind = getattr(produce, f"ProduceRequest_v{version}")
            response = self.produce(header, kind.decode(body))
        elif api == _DESCRIBE_CONFIGS:
            response = self.describe(admin.DescribeConfigsRequest_v2.decode(body))
        else:
            return self.forward(frame)
        return frame[4:8] + response.encode()

    def forward(self, frame):
        _send(self.broker, frame)
        return _receive(self.broker)

    def shake_hands(self, request):
        mechanism, user, password = self.front.login
        check = _plain if mechanism == "PLAIN" else _scram
        self.exchange = check(mechanism, user, password)
        next(self.exchange)
        error = 0 if request.mechanism == mechanism else _UNSUPPORTED_MECHANISM
        return request.RESPONSE_TYPE(error, [mechanism])

    def authenticate(self, request):
        try:
            reply = self.exchange.send(request.sasl_auth_bytes.decode())
        except StopIteration as end:
            if (reply := end.value) is None:
                return request.RESPONSE_TYPE(_AUTHENTICATION_FAILED, "wrong password", b"", 0)
            self.is_admitted = True
        return request.RESPONSE_TYPE(0, None, reply.encode(), 0)

    def produce(self, header, request):
        ((topic, batches),) = request.topics
        fitting = [batch for batch in batches if len(batch[1]) <= self.front.most_bytes]
        results = [(batch[0], _TOO_LARGE, -1, -1, -1) for batch in batches if batch not in fitting]
        if fitting:
            request.topics = [(topic, fitting)]
            answer = self.forward(header + request.encode())
            results += request.RESPONSE_TYPE.decode(answer[4:]).topics[0][1]
        return request.RESPONSE_TYPE([(topic, results)], 0)

    def describe(self, request):
        ((kind, topic, _),) = request.resources
        settings = [("max.message.bytes", str(self.front.most_bytes), False, 1, False, [])]
        error, told = (0, settings) if self.front.tells_limit else (_NOT_AUTHORIZED, [])
        return request.RESPONSE_TYPE(0, [(error, None, kind, topic, told)])


def _plain(mechanism, user, password):
    return "" if (yield).split("\0")[1:] == [user, password] else None


def _scram(mechanism, user, password):
    """The server's side of RFC 5802. It returns its last message, or None to refuse."""
    digest, salt = "sha" + mechanism[-3:], os.urandom(16)
    first = (yield).removeprefix("n,,")
    name, nonce = (field[2:] for field in first.split(","))
    challenge = f"r={nonce}front,s={base64.b64encode(salt).decode()},i=4096"
    final, _, proof = (yield challenge).partition(",p=")
    said = f"{first},{challenge},{final}".encode()
    salted = hashlib.pbkdf2_hmac(digest, password.encode(), salt, 4096)
    key = hmac.digest(salted, b"Client Key", digest)
    signature = hmac.digest(hashlib.new(digest, key).digest(), said, digest)
    expected = bytes(a ^ b for a, b in zip(key, signature, strict=True))
    if (name, base64.b64decode(proof)) != (user, expected):
        return None
    own = hmac.digest(hmac.digest(salted, b"Server Key", digest), said, digest)
    return f"v={base64.b64encode(own).decode()}"


def _send(connection, frame):
    connection.sendall(len(frame).to_bytes(4) + frame)


def _receive(connection):
    def exactly(count):
        data = bytearray()
        while len(data) < count:
            if not (more := connection.recv(count - len(data))):
                raise ConnectionError
            data += more
        return bytes(data)

    return exactly(int.from_bytes(exactly(4)))
