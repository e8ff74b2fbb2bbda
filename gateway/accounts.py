"""Who may log in, and the number under which the journal knows each account."""

import contextlib
import hmac
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np

from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, Rejected, StorageError
from exchange_protocol.hours import SECOND_NS
from exchange_protocol.money import NO_CASH, Capital, Purse
from exchange_protocol.names import check_account_name
from exchange_protocol.settings import AccountTerms, Settings, build_directory
from gateway.routing import PERMIT
from ringbuf.files import make_folder, replace_file
from ringbuf.jit import Array
from ringbuf.limits import explain

FILE, GRANTS = "accounts.json", "grants.json"


def read_names(folder: Path, file: str = FILE) -> list[str]:
    """Account names, by number. GRANTS has those that were given cash at their first login."""
    if file == GRANTS and not (folder / file).exists():
        return []
    try:
        return msgspec.json.decode((folder / file).read_bytes(), type=list[str])
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise StorageError(f"{folder / file} is damaged or missing: {error}") from None


def write_names(folder: Path, names: list[str], sync: bool, file: str = FILE) -> None:
    try:
        make_folder(folder)
        replace_file(folder / file, [msgspec.json.encode(names), b"\n"], sync)
    except OSError as error:
        raise StorageError(f"cannot write {folder / file}: {explain(error)}") from None


class Accounts:
    """`make_room` gives a new account its log of reports, or raises OSError."""

    def __init__(
        self, settings: Settings, folder: Path, capital: Array, make_room: Callable[[int], None]
    ) -> None:
        self._make_room = make_room
        self._settings = settings
        self._capital, self._purse = capital, Purse(build_directory(settings))
        self._granted = read_names(folder, GRANTS)
        self._folder = folder
        self._tokens = {each.name: each.token.encode() for each in settings.accounts if each.token}
        self.numbers = {name: number for number, name in enumerate(read_names(folder))}
        self.permits = np.zeros(settings.limits.accounts, PERMIT)
        self.permits[:] = self._permit(settings.account_defaults, admin=False)
        for each in settings.accounts:
            self.permits[self.numbers[each.name]] = self._permit(
                settings.terms(each.name), each.admin
            )
        for name, number in self.numbers.items():
            self._fund(number, self._purse.capital(settings.terms(name), name in self._granted))

    def _fund(self, number: int, capital: Capital) -> None:
        self._capital[number] = capital.cash, capital.margin
        self.permits["has_cash"][number], self.permits["power"][number] = (
            capital.cash != NO_CASH,
            capital.power,
        )

    def _permit(self, terms: AccountTerms, admin: bool) -> Array:
        permit = np.zeros((), PERMIT)
        permit["is_admin"] = admin or not self._tokens
        permit["counts_open_orders"] = bool(terms.max_open_orders)
        if terms.max_message_rate:
            permit["message_cost_ns"] = SECOND_NS // terms.max_message_rate
        return permit

    def mend(self) -> None:
        """Write the names again if their file has been deleted."""
        for file, names in ((FILE, self.numbers), (GRANTS, self._granted)):
            if names and not (self._folder / file).exists():
                with contextlib.suppress(StorageError):
                    write_names(self._folder, list(names), self._settings.fsync, file)

    def authenticate(self, name: bytes, token: bytes) -> int:
        text = _text(name)
        expected = self._tokens.get(text)
        if self._tokens and not (hmac.compare_digest(expected or b"", token) and expected):
            raise Rejected(Reason.BAD_LOGIN, f"wrong account or token for {text!r}")
        return self.number(name)

    def grant(self, name: bytes) -> None:
        """Give cash to an account that has never had an order, unless its settings say."""
        text, terms = _text(name), self._settings.terms(_text(name))
        if terms.cash is None and text not in self._granted:
            try:
                capital = self._purse.capital(terms, is_granted=True)
                write_names(self._folder, [*self._granted, text], self._settings.fsync, GRANTS)
            except (StorageError, BadInput) as error:
                raise Rejected(Reason.BAD_LOGIN, f"the account cannot be funded: {error}") from None
            self._granted.append(text)
            self._fund(self.numbers[text], capital)

    def end_grants(self, tell_matchers: Callable[[int], None]) -> None:
        """They are told first, as an order tells them again of any cash that is left by a crash."""
        names = [each for each in self._granted if self._settings.terms(each).cash is None]
        for name in names:
            tell_matchers(self.numbers[name])
        if self._granted:
            try:
                write_names(self._folder, [], self._settings.fsync, GRANTS)
            except StorageError as error:
                raise Rejected(Reason.VENUE_DOWN, str(error)) from None
        self._granted = []
        for name in names:
            self._fund(self.numbers[name], self._purse.capital(self._settings.terms(name)))

    def number(self, name: bytes) -> int:
        """An account's number. A new name is stored first, before any command can carry it."""
        text = _text(name)
        if text not in self.numbers:
            if self._tokens:
                raise Rejected(Reason.BAD_LOGIN, f"the venue has no account {text!r}")
            if len(self.numbers) == len(self.permits):
                message = (
                    f"the venue has its {len(self.permits):,} accounts: raise `limits.accounts`"
                )
                raise Rejected(Reason.TOO_MANY_ACCOUNTS, message)
            try:
                self._make_room(len(self.numbers))
                write_names(self._folder, [*self.numbers, text], self._settings.fsync)
            except (OSError, StorageError) as error:
                cause = explain(error) if isinstance(error, OSError) else error
                message = f"the venue has no room for a new account ({cause})"
                raise Rejected(Reason.TOO_MANY_ACCOUNTS, message) from None
            self._fund(len(self.numbers), self._purse.capital(self._settings.terms(text)))
            self.numbers[text] = len(self.numbers)
        return self.numbers[text]


def _text(name: bytes) -> str:
    try:
        check_account_name(name.decode())
    except (UnicodeDecodeError, BadInput):
        raise Rejected(Reason.BAD_LOGIN, "an account's name must be printable UTF-8") from None
    return name.decode()
