"""A transfer with nothing but the .proto files and plain calls, as another language would do it.

    python -m grpc_tools.protoc -I proto --descriptor_set_out=kv.pb --include_imports \\
        kvstore/v1/kv.proto
    python examples/plain_grpc.py kv.pb 127.0.0.1:7402
"""

import sys
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory


def main(descriptors: Path, address: str) -> None:
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(descriptors.read_bytes()).file:
        pool.Add(file)
    service: Any = pool.FindServiceByName("kvstore.v1.KV")
    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])

    def call(name: str, **fields: object) -> Any:
        method = service.methods_by_name[name]
        request = message_factory.GetMessageClass(method.input_type)(**fields)
        send: Any = channel.unary_unary(f"/{service.full_name}/{name}")
        response = send(request.SerializeToString(), timeout=10)
        return message_factory.GetMessageClass(method.output_type).FromString(response)

    keys = [b"ann", b"zoe"]
    while True:
        version = call("Begin").version
        found = {e.key: int(e.value) for e in call("Get", keys=keys, at=version).entries}
        ops = [
            {"key": b"ann", "put": b"%d" % (found.get(b"ann", 0) - 30)},
            {"key": b"zoe", "put": b"%d" % (found.get(b"zoe", 0) + 30)},
        ]
        try:
            outcome = call("Commit", ops=ops, reads={"version": version, "keys": keys})
        except grpc.RpcError as error:
            if error.code() is not grpc.StatusCode.ABORTED:  # a conflict
                raise
        else:
            print("committed at", outcome.version)
            return


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
