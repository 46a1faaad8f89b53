"""A sink's credentials: the user in its URL, and a password from there or given separately."""

from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote


@dataclass(frozen=True)
class Login:
    user: str | None
    password: str | None = field(repr=False)

    @staticmethod
    def of(url: SplitResult, password: str | None = None) -> "Login":
        if url.password is not None:
            if password is not None:
                raise ValueError("it holds a password, and another has been given beside it")
            password = unquote(url.password)
        return Login(None if url.username is None else unquote(url.username), password)


def address_of(url: SplitResult) -> str:
    """Without user and password."""
    return url.netloc.rpartition("@")[2]
