"""The plain gRPC calls, at one node."""

import grpc

from kvstore.v1.kv_pb2 import (
    BeginResponse,
    GetResponse,
    HistoryResponse,
    ScanResponse,
    WatchResponse,
)
from txn.v1.data_pb2 import Outcome

_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]


def channel(address, certificates=None, options=()):
    """grpcio's own, as a program in another language would have."""
    if (own := certificates) is None:
        return grpc.insecure_channel(address, [*_OPTIONS, *options])
    tls = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
    return grpc.secure_channel(address, tls, [*_OPTIONS, *options])


class Unary:
    def __init__(self, address, *options):
        self.channel = channel(address, options=options)
        self.begin = self._method("unary_unary", "Begin", BeginResponse)
        self.get = self._method("unary_unary", "Get", GetResponse)
        self.commit = self._method("unary_unary", "Commit", Outcome)
        self.resolve = self._method("unary_unary", "Resolve", Outcome)
        self.scan = self._method("unary_stream", "Scan", ScanResponse)
        self.history = self._method("unary_stream", "History", HistoryResponse)
        self.watch = self._method("unary_stream", "Watch", WatchResponse)

    def _method(self, shape, name, response):
        def encode(request):
            return request if isinstance(request, bytes) else request.SerializeToString()

        call = getattr(self.channel, shape)(f"/kvstore.v1.KV/{name}", encode, response.FromString)
        return lambda request: call(request, timeout=30)
