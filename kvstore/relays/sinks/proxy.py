"""Which proxy the environment names for a URL."""

import ipaddress
from contextlib import suppress
from urllib.parse import SplitResult, urlsplit
from urllib.request import getproxies_environment


def proxy_for(url: SplitResult) -> SplitResult | None:
    """By `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy`, in either case."""
    variables = getproxies_environment()
    kind = url.scheme if url.scheme in variables else "all"
    exceptions = variables.get("no", "").lower().replace(",", " ").split()
    if kind not in variables or any(_matches(url, exception) for exception in exceptions):
        return None
    with suppress(ValueError):
        proxy = urlsplit(
            variables[kind] if "://" in variables[kind] else f"http://{variables[kind]}"
        )
        if proxy.scheme == "http" and proxy.hostname and proxy.port != 0:
            return proxy
    raise ValueError(
        f"{kind}_proxy must look like http://[USER:PASSWORD@]HOST:PORT; "
        f"to do without it, add {url.hostname} to no_proxy"
    )


def _matches(url: SplitResult, exception: str) -> bool:
    host = url.hostname or ""
    with suppress(ValueError):
        network = ipaddress.ip_network(exception.strip("[]"), strict=False)
        return ipaddress.ip_address(host) in network
    port = url.port or (443 if url.scheme == "https" else 80)
    domain = exception.removesuffix(f":{port}").lstrip("*.").strip("[]")
    return exception == "*" or host == domain or host.endswith(f".{domain}")
