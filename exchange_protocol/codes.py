"""The numbers that appear in frames and journals. A released value never changes its meaning."""

from enum import IntEnum

PROTOCOL_VERSION = 2

MAX_PRICE = 2**42 - 1  # ticks
MAX_QUANTITY = 2**32 - 1
MAX_ORDER_ID = 2**64 - 1
MAX_SLICES = 2**20  # of one iceberg
MAX_REFILLS = 2**22  # in one command, after which icebergs trade whole
MAX_REFERENCE_BYTES = 128
MOST_POWER = 2**112  # where a holding's part in buying power stays, so that all fit in 128 bits
MAX_SYMBOLS = 10_000
MAX_SHARDS = 256
NO_ACCOUNT = 0xFFFF
ALL_SYMBOLS = 0xFFFF
SUBSCRIBE_KIND = 1  # the one kind of frame that a subscriber sends
ID_BITS = 48  # venue and trade ids count up within a symbol, whose number makes their upper bits
PARTS = 1_000_000  # fee rates and price bands are parts per million; so is money, of a tick


class Kind(IntEnum):
    """What a command asks for. Those from ORDERS on change nothing and are not journaled."""

    NEW = 1
    CANCEL = 2
    MODIFY = 3
    MASS_CANCEL = 4
    PHASE = 5
    RESET_POSITIONS = 6
    RESET = 7
    TICK = 15  # from the gateway alone: time has passed
    # These lead up to the next command or query, and have no outcome of their own.
    INSTRUCTIONS = 16
    LEG = 17
    TEXT = 18
    FUNDS = 19  # from the gateway alone. With a `quantity` of 1, the account has no cash any more
    ORDERS = 32
    ORDER = 33
    DEPTH = 34
    POSITIONS = 35
    SYNC = 36
    ORDER_COUNTS = 37
    ORDER_PAGE = 38
    BALANCE = 39
    HISTORY = 40
    CONTROL = 48


LAST_QUERY = Kind.BALANCE  # that a matcher answers


class Action(IntEnum):
    """What a CONTROL frame asks of the gateway. All but STATUS and CLOCK are for admins."""

    STATUS = 1
    ACCOUNT_NUMBER = 2
    ADD_LATENCY = 3
    REFUSE_NEXT = 4
    DISCONNECT = 5
    CLEAR = 6
    CLOCK = 16
    MOVE_PRICE = 17
    ADVANCE = 18
    RESTART = 19


class Side(IntEnum):
    BUY = 0
    SELL = 1


NO_SIDE = 2  # the aggressor of an auction trade, or the side of a zero imbalance


class TimeInForce(IntEnum):
    GTC = 0
    DAY = 1
    IOC = 2
    FOK = 3
    GTD = 4
    OPG = 5
    CLS = 6


class SelfTrade(IntEnum):
    """What happens when an order would trade with one of its own account."""

    DEFAULT = 0
    NONE = 1
    CANCEL_INCOMING = 2
    CANCEL_RESTING = 3
    CANCEL_BOTH = 4


class Phase(IntEnum):
    OPEN = 0
    AUCTION = 1
    HALT = 2
    CLOSE = 3


class Flag(IntEnum):
    """Bits of a command's `flags`."""

    MARKET = 1
    POST_ONLY = 2
    KEEP_PRICE = 4
    KEEP_QUANTITY = 8
    TOTAL_QUANTITY = 16
    REDUCE_BY = 32
    ONE_SIDE = 64
    EXTENDED = 128  # INSTRUCTIONS came first. In a query: TERMS are wanted with the orders


class Instruction(IntEnum):
    """Bits of the `flags` in INSTRUCTIONS and TERMS."""

    REDUCE_ONLY = 1
    OCO = 2  # the one leg is a stop that shares the order's quantity, and not an exit
    NAMED = 4  # the order has a text id, which the history knows


class Role(IntEnum):
    """What a leg is to its parent."""

    NONE = 0
    TAKE_PROFIT = 1
    STOP_LOSS = 2


class ReportKind(IntEnum):
    ACCEPTED = 1
    FILL = 2
    CANCELED = 3
    MODIFIED = 4
    TRIGGERED = 5
    REJECTED = 6
    DONE = 7
    TERMS = 8  # for the history, and never sent as a report


class ReportFlag(IntEnum):
    """Bits of a report's `flags`."""

    MARKET = 1
    POST_ONLY = 2
    WAITING = 4  # a stop order that has not triggered
    MAKER = 8
    OWN = 16  # caused by a command of this account, whose `request` it carries
    LAST = 32  # that command's outcome is now complete
    HELD = 64  # an exit whose entry is not done
    REDUCE_ONLY = 128


class EventKind(IntEnum):
    """Records of the public feed."""

    TRADE = 1
    ADD = 2
    EXECUTE = 3
    REDUCE = 4
    DELETE = 5
    UNCROSS = 6
    STATUS = 7
    DEPTH = 8
    BBO = 9
    SNAPSHOT = 10
    SNAPSHOT_ORDER = 11
    SNAPSHOT_END = 12
    GAP = 13
    SUBSCRIBED = 14
    # The rest go only from a matcher to the market-data process.
    CAUGHT_UP = 15
    RESET = 16  # the trades up to `sequence` are no longer to be shown
    BAR = 17  # for subscribers again


class FeedRequest(IntEnum):
    """What the market-data process asks of a matcher."""

    CATCH_UP = 1  # publish the depth that is held back, then echo the ticket
    REFRESH = 2  # publish every symbol's depth and status
    SNAPSHOT = 3  # publish one symbol's resting orders


class Errand(IntEnum):
    """What the gateway asks of the history."""

    QUESTION = 1
    QUESTION_FOR_ALL = 2
    CLAIM = 3  # of a text id. RATE_LIMIT in the answer means: ask again
    RESET = 4


class Channel(IntEnum):
    """Bits of a subscription's `channels`."""

    TRADES = 1
    BBO = 2
    DEPTH = 4
    STATUS = 8
    ORDERS = 16
    BARS = 32


class NoticeKind(IntEnum):
    """Frames from the venue that carry a payload. All have the top bit set."""

    WELCOME = 128
    ERROR = 129
    ANSWER = 130


class LoginFlag(IntEnum):
    CANCEL_ON_DISCONNECT = 1
    NEW_REPORTS_ONLY = 2
    FUND = 256  # an unused account with no `cash` in the settings is given some


class Reason(IntEnum):
    """Why a command was refused, an order canceled or a connection closed."""

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        """Its name, unless the format is a number's."""
        is_numeric = spec[-1:].isalpha() and spec[-1] != "s"
        return format(self.value if is_numeric or spec[:1] in ("0", "+", ",") else self.name, spec)

    NONE = 0
    # A command is refused.
    BAD_COMMAND = 1
    UNKNOWN_SYMBOL = 2
    BAD_PRICE = 3
    BAD_QUANTITY = 4
    BAD_STOP_PRICE = 5
    BAD_DISPLAY = 6
    CONFLICTING_INSTRUCTIONS = 7
    DUPLICATE_ORDER_ID = 8
    UNKNOWN_ORDER = 9
    WOULD_TRADE = 10
    HALTED = 11
    CLOSED = 12
    IN_AUCTION = 13
    PRICE_BAND = 14
    BOOK_FULL = 15
    OPEN_ORDER_LIMIT = 16
    ORDER_SIZE_LIMIT = 17
    ORDER_VALUE_LIMIT = 18
    POSITION_LIMIT = 19
    VOLUME_LIMIT = 20
    RATE_LIMIT = 21
    NOT_ADMIN = 22
    INJECTED = 23
    VENUE_DOWN = 24
    BUYING_POWER = 25
    NO_SHORT_SELLING = 26
    NO_POSITION = 27
    BAD_EXPIRY = 28
    BAD_TRAIL = 29
    TRAILING_LIMIT = 30
    BAD_LEG = 31
    # An order is canceled.
    REQUESTED = 64
    UNFILLED = 65
    SELF_TRADE = 66
    EXPIRED = 67
    RESET = 68
    LINKED = 69
    POSITION_CLOSED = 70
    # A connection is closed.
    BAD_FRAME = 96
    BAD_VERSION = 97
    BAD_LOGIN = 98
    LOGIN_TIMEOUT = 99
    TOO_MANY_CONNECTIONS = 100
    TOO_MANY_ACCOUNTS = 101
    SHUTDOWN = 102


EXPLANATIONS = {
    Reason.BAD_COMMAND: "a field of the command holds a value that has no meaning",
    Reason.UNKNOWN_SYMBOL: "the venue does not list that symbol",
    Reason.BAD_PRICE: f"the price must be a whole number of ticks, from 1 to {MAX_PRICE:,}",
    Reason.BAD_QUANTITY: f"the quantity must be whole lots, from 1 to {MAX_QUANTITY:,}",
    Reason.BAD_STOP_PRICE: "the stop price is out of range, or the order is not a waiting stop",
    Reason.BAD_DISPLAY: f"display must be whole lots, and make at most {MAX_SLICES:,} slices",
    Reason.CONFLICTING_INSTRUCTIONS: "the instructions contradict each other",
    Reason.DUPLICATE_ORDER_ID: "an order with that id is still live",
    Reason.UNKNOWN_ORDER: "the account has no live order with that id: see its history",
    Reason.WOULD_TRADE: "the post-only order would trade",
    Reason.HALTED: "the instrument is halted and accepts only cancels",
    Reason.CLOSED: "the instrument is closed and accepts only cancels",
    Reason.IN_AUCTION: "an auction accepts no market, IOC or FOK order",
    Reason.PRICE_BAND: "the price is outside the instrument's price band",
    Reason.BOOK_FULL: "the book is full: cancel orders or raise `capacity`",
    Reason.OPEN_ORDER_LIMIT: "the account has reached its `max_open_orders`",
    Reason.ORDER_SIZE_LIMIT: "the quantity is above the account's `max_order_quantity`",
    Reason.ORDER_VALUE_LIMIT: "the order is worth more than the account's `max_order_value`",
    Reason.POSITION_LIMIT: "with its open orders the account could pass its `max_position`",
    Reason.VOLUME_LIMIT: "the account has traded 2^62 shares of this symbol: reset its positions",
    Reason.RATE_LIMIT: "the account is sending faster than its `max_message_rate`",
    Reason.NOT_ADMIN: "only an admin account may do that",
    Reason.INJECTED: "the venue was told to refuse this account's next orders",
    Reason.VENUE_DOWN: "the venue that owns the symbol cannot be reached",
    Reason.BUYING_POWER: "the order needs more than the account's buying power",
    Reason.NO_SHORT_SELLING: "with its open orders the account could go short, which it may not",
    Reason.NO_POSITION: "a reduce-only order needs a position on the other side",
    Reason.BAD_EXPIRY: "a gtd order, and no other, needs an `expire_at` that is still to come",
    Reason.BAD_TRAIL: "a trailing stop needs a last or reference price, and a stop price in range",
    Reason.TRAILING_LIMIT: "the symbol has its `limits.trailing_stops`",
    Reason.BAD_LEG: "a sell's limit must be above its stop, and a buy's below",
    Reason.BAD_LOGIN: "log in with an account to do that",
    Reason.REQUESTED: "canceled at the account's request",
    Reason.UNFILLED: "the order could not be filled at once and does not rest",
    Reason.SELF_TRADE: "canceled to prevent a self-trade",
    Reason.EXPIRED: "the order expired, at the close or at its time",
    Reason.RESET: "the venue was reset",
    Reason.LINKED: "canceled with the order that it was linked to",
    Reason.POSITION_CLOSED: "the reduce-only order had no position left to reduce",
}

# What a client of protocol 1 is told in place of a reason that it does not know.
OLDER_REASONS = {
    Reason.BUYING_POWER: Reason.ORDER_VALUE_LIMIT,
    Reason.NO_SHORT_SELLING: Reason.POSITION_LIMIT,
    Reason.NO_POSITION: Reason.POSITION_LIMIT,
    Reason.BAD_EXPIRY: Reason.BAD_COMMAND,
    Reason.BAD_TRAIL: Reason.BAD_STOP_PRICE,
    Reason.TRAILING_LIMIT: Reason.OPEN_ORDER_LIMIT,
    Reason.BAD_LEG: Reason.CONFLICTING_INSTRUCTIONS,
    Reason.LINKED: Reason.REQUESTED,
    Reason.POSITION_CLOSED: Reason.UNFILLED,
}
