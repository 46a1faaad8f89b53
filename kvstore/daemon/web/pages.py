"""What the `http` address serves, and to whom."""

import base64
import json
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from ipaddress import ip_address
from urllib.parse import urlsplit

from kvstore.config import Config
from kvstore.daemon.web import metrics
from kvstore.daemon.web.cluster_metrics import ClusterMetrics, Recurring
from kvstore.daemon.web.http import Response, problem
from kvstore.daemon.web.overview import overview
from kvstore.net.credentials import Certificates
from kvstore.net.ports import host_of
from kvstore.server.cluster.users import Unauthenticated
from kvstore.server.node import Node
from kvstore.server.requests import permissions
from kvstore.v1.admin_pb2 import StatusRequest
from txn.errors import Refused

HEALTH = "/healthz"


class Pages:
    def __init__(self, node: Node, config: Config, certificates: Certificates | None) -> None:
        self._node = node
        self._certificates = certificates
        self._is_local = certificates is None and not config.insecure
        self._host = host_of(config.node(node.id).http or "")
        self._cluster_metrics = cluster_metrics = ClusterMetrics(node)
        self._overview = Recurring(node.tasks, partial(overview, node, cluster_metrics), 0.5)
        self.routes: dict[str, Callable[[], Awaitable[Response]]] = {
            "/": partial(_file, "index.html", "text/html"),
            "/dashboard.css": partial(_file, "dashboard.css", "text/css"),
            "/dashboard.js": partial(_file, "dashboard.js", "text/javascript"),
            "/overview.json": self._overview_json,
            "/metrics": self._metrics,
        }

    async def answer(self, path: str, headers: Mapping[str, str]) -> Response:
        if not self._node.is_open:
            return problem(HTTPStatus.SERVICE_UNAVAILABLE, "the node is starting or stopping")
        if path == HEALTH:
            return Response(b"ok\n")
        if self._is_local and not self._is_own(headers.get("host", "localhost")):
            return problem(HTTPStatus.FORBIDDEN, "ask for this page by its address, or localhost")
        try:
            if self._certificates is not None:
                token = _token_in(headers.get("authorization", ""))
                caller = self._node.parts.admin.users.caller(token)
                permissions.check_admin_call(caller(), StatusRequest())
        except Unauthenticated:
            return problem(HTTPStatus.UNAUTHORIZED, "give a user's token, as bearer or password")
        except Refused as refusal:
            return problem(HTTPStatus.FORBIDDEN, str(refusal))
        if path not in self.routes:
            return problem(HTTPStatus.NOT_FOUND, f"there are /, /metrics and {HEALTH}")
        return await self.routes[path]()

    def _is_own(self, host: str) -> bool:
        """Or any web site could read the page, by pointing a name of its own at loopback."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return name in ("localhost", self._host) or ip_address(name).is_loopback
        return False

    async def _overview_json(self) -> Response:
        if (found := await self._overview.get(patience=5)) is None:
            return problem(HTTPStatus.SERVICE_UNAVAILABLE, "the node is too busy")
        return Response(json.dumps(found).encode(), "application/json")

    async def _metrics(self) -> Response:
        return Response(
            await metrics.render(self._node, self._cluster_metrics, self._certificates),
            metrics.TYPE,
        )


async def _file(name: str, type: str) -> Response:
    content = (files("kvstore.daemon.web") / "dashboard" / name).read_bytes()
    return Response(content, f"{type}; charset=utf-8")


def _token_in(authorization: str) -> str:
    scheme, _, given = authorization.partition(" ")
    if scheme.lower() != "basic":
        return given.strip()
    with suppress(ValueError):
        pair = base64.b64decode(given).decode()
        password = pair.partition(":")[2]
        return password if ":" in password else pair  # the whole token, or its two halves
    return ""
