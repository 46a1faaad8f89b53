"""Why a range did not do what it was asked."""

from txn.v1.data_pb2 import Failure


class Refused(Exception):
    """A failure to report to the client."""

    def __init__(self, code: Failure.Code, message: str, key: bytes = b"") -> None:
        super().__init__(message)
        self.failure = Failure(code=code, message=message, key=key)

    @staticmethod
    def of(failure: Failure) -> "Refused":
        return Refused(failure.code, failure.message, failure.key)


def unavailable(message: str) -> Refused:
    """The request may succeed if it is sent again."""
    return Refused(Failure.UNAVAILABLE, message)


class RangeChanged(Exception):
    """The range does not own all the keys. Nothing happened; cut the request again."""


class Blocked(Exception):
    """Another transaction is in the way. Nothing happened; try again when it has gone."""

    def __init__(self, holder: bytes, age: int) -> None:
        self.holder = holder
        self.age = age


class Overdue(Exception):
    """A key was due to expire by the read's time. Append a log entry, and read again."""


class Postponed(Exception):
    """The commands before this one used up their log entry's budget. Nothing happened."""
