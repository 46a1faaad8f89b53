"""gRPC's standard services: health checks and reflection."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha.reflection import aio as reflection
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from kvstore.daemon.guard import Context, Guard
from kvstore.server.node import Node

_SERVICES = ["kvstore.v1.KV", "kvstore.v1.Admin", "grpc.health.v1.Health"]
_REFLECTIONS = ["grpc.reflection.v1alpha.ServerReflection", "grpc.reflection.v1.ServerReflection"]
"""They differ only in name."""


def handlers(node: Node, guard: Guard) -> dict[str, Any]:
    reflector = reflection.ReflectionServicer([*_SERVICES, _REFLECTIONS[0]])

    def health_of(service: str) -> Any:
        if service not in ("", *_SERVICES):
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        return HealthCheckResponse(status="SERVING" if node.is_open else "NOT_SERVING")

    async def check(request: Any, context: Context) -> Any:
        if (health := health_of(request.service)).status == health.SERVICE_UNKNOWN:
            await context.abort(grpc.StatusCode.NOT_FOUND, "there is no such service")
        return health

    async def watch(request: Any, context: Context) -> AsyncIterator[Any]:
        while True:
            yield (told := health_of(request.service))
            while health_of(request.service) == told:
                await asyncio.sleep(0.2)

    async def reflect(requests: Any, context: Context) -> AsyncIterator[Any]:
        await guard.admit_client(context)
        async for response in reflector.ServerReflectionInfo(requests, context):
            yield response

    health = HealthCheckRequest.FromString, HealthCheckResponse.SerializeToString
    reflecting = grpc.stream_stream_rpc_method_handler(
        reflect, ServerReflectionRequest.FromString, ServerReflectionResponse.SerializeToString
    )
    return {
        "/grpc.health.v1.Health/Check": grpc.unary_unary_rpc_method_handler(check, *health),
        "/grpc.health.v1.Health/Watch": grpc.unary_stream_rpc_method_handler(watch, *health),
        **{f"/{service}/ServerReflectionInfo": reflecting for service in _REFLECTIONS},
    }
