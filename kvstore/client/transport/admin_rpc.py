"""One admin call to one node, on a stream of its own."""

import asyncio
from contextlib import closing
from typing import Any

from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from kvstore.net.dialling import TcpNetwork
from kvstore.net.streams import Disconnected
from kvstore.v1 import admin_pb2

_SERVICE = admin_pb2.DESCRIPTOR.services_by_name["Admin"]


async def call(
    network: TcpNetwork, address: str, method: str, request: Message, timeout: float
) -> Any:
    """Returns the response, of the type that admin.proto gives the method."""
    response_type = GetMessageClass(_SERVICE.methods_by_name[method].output_type)
    with closing(network.open(address, f"/{_SERVICE.full_name}/{method}", timeout)) as stream:
        await stream.wait_connected()
        try:
            async with asyncio.timeout(timeout):
                await stream.send(request.SerializeToString(), is_last=True)
                return response_type.FromString(await stream.receive())
        except TimeoutError:
            raise Disconnected from None
