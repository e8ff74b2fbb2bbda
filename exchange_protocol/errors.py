"""What can go wrong, by whose fault it is."""

from exchange_protocol.codes import EXPLANATIONS, Reason


class ExchangeError(Exception):
    """The base of every error here. Its text is one line that names the cause."""


class Rejected(ExchangeError):
    """A command or a login was refused, and nothing changed."""

    def __init__(self, reason: Reason, message: str | None = None) -> None:
        self.reason = reason
        self.message = message or EXPLANATIONS.get(reason, reason.name)
        super().__init__(reason, self.message)

    def __str__(self) -> str:
        return self.message


class VenueUnavailable(ExchangeError, ConnectionError):
    """The venue cannot be reached, or did not start. The call changed nothing."""


class OutcomeUnknown(ExchangeError, TimeoutError):
    """A command was sent, and may or may not have been applied. It was not applied twice."""


class BadInput(ExchangeError, ValueError):
    """A setting, an address or a user's file is wrong."""


class StorageError(ExchangeError):
    """The data folder cannot be used: it is damaged, full, in use, or from a newer release."""
