"""One transaction over this store and DB-API connections that have the `tpc_*` methods."""

from kvstore.xa.coordinator import Recovery, recover, transaction
from kvstore.xa.drivers import Connection

__all__ = ["Connection", "Recovery", "recover", "transaction"]
