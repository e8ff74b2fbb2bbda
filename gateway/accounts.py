"""Who may log in, and the number under which the journal knows each account."""

import hmac
from pathlib import Path

import msgspec
import numpy as np

from exchange_protocol.codes import Reason
from exchange_protocol.errors import BadInput, Rejected, StorageError
from exchange_protocol.names import check_account_name
from exchange_protocol.settings import AccountTerms, Settings
from gateway.routing import PERMIT, SECOND_NS
from ringbuf.files import replace_file

FILE = "accounts.json"


def read_names(folder: Path) -> list[str]:
    """Account names, by number."""
    try:
        return msgspec.json.decode((folder / FILE).read_bytes(), type=list[str])
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise StorageError(f"{folder / FILE} is damaged or missing: {error}") from None


def write_names(folder: Path, names: list[str], sync: bool) -> None:
    try:
        replace_file(folder / FILE, [msgspec.json.encode(names), b"\n"], sync)
    except OSError as error:
        raise StorageError(f"cannot write {folder / FILE}: {error.strerror}") from None


class Accounts:
    def __init__(self, settings: Settings, folder: Path) -> None:
        self._settings = settings
        self._folder = folder
        self._tokens = {each.name: each.token.encode() for each in settings.accounts if each.token}
        self.numbers = {name: number for number, name in enumerate(read_names(folder))}
        self.permits = np.zeros(settings.limits.accounts, PERMIT)
        self.permits[:] = self._permit(settings.account_defaults, admin=False)
        for each in settings.accounts:
            self.permits[self.numbers[each.name]] = self._permit(
                settings.terms(each.name), each.admin
            )

    def _permit(self, terms: AccountTerms, admin: bool) -> tuple[int, ...]:
        cost_ns = SECOND_NS // terms.max_message_rate if terms.max_message_rate else 0
        return admin or not self._tokens, bool(terms.max_open_orders), 0, cost_ns, 0

    def authenticate(self, name: bytes, token: bytes) -> int:
        text = _text(name)
        expected = self._tokens.get(text)
        if self._tokens and not (hmac.compare_digest(expected or b"", token) and expected):
            raise Rejected(Reason.BAD_LOGIN, f"wrong account or token for {text!r}")
        return self.number(name)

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
            write_names(self._folder, [*self.numbers, text], self._settings.fsync)
            self.numbers[text] = len(self.numbers)
        return self.numbers[text]


def _text(name: bytes) -> str:
    try:
        check_account_name(name.decode())
    except (UnicodeDecodeError, BadInput):
        raise Rejected(Reason.BAD_LOGIN, "an account's name must be printable UTF-8") from None
    return name.decode()
