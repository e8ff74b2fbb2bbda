"""The parts of the FIX 4.4 dictionary that the venue uses, under the standard's own names."""

import string
from enum import IntEnum, StrEnum


class Tag(IntEnum):
    Account = 1
    AvgPx = 6
    BeginSeqNo = 7
    BeginString = 8
    ClOrdID = 11
    CumQty = 14
    EndSeqNo = 16
    ExecID = 17
    ExecInst = 18
    LastPx = 31
    LastQty = 32
    MsgSeqNum = 34
    MsgType = 35
    NewSeqNo = 36
    OrderID = 37
    OrderQty = 38
    OrdStatus = 39
    OrdType = 40
    OrigClOrdID = 41
    PossDupFlag = 43
    Price = 44
    RefSeqNum = 45
    SenderCompID = 49
    SendingTime = 52
    Side = 54
    Symbol = 55
    TargetCompID = 56
    Text = 58
    TimeInForce = 59
    TransactTime = 60
    PossResend = 97
    EncryptMethod = 98
    StopPx = 99
    CxlRejReason = 102
    OrdRejReason = 103
    HeartBtInt = 108
    MinQty = 110
    MaxFloor = 111
    TestReqID = 112
    OrigSendingTime = 122
    GapFillFlag = 123
    ExpireTime = 126
    ResetSeqNumFlag = 141
    NoRelatedSym = 146
    ExecType = 150
    LeavesQty = 151
    CashOrderQty = 152
    EffectiveTime = 168
    MaxShow = 210
    PegOffsetValue = 211
    MDReqID = 262
    SubscriptionRequestType = 263
    MarketDepth = 264
    MDUpdateType = 265
    AggregatedBook = 266
    NoMDEntryTypes = 267
    NoMDEntries = 268
    MDEntryType = 269
    MDEntryPx = 270
    MDEntrySize = 271
    MDEntryDate = 272
    MDEntryTime = 273
    MDUpdateAction = 279
    MDReqRejReason = 281
    NumberOfOrders = 346
    RefTagID = 371
    RefMsgType = 372
    SessionRejectReason = 373
    ExecRestatementReason = 378
    BusinessRejectReason = 380
    DiscretionInst = 388
    ExpireDate = 432
    CxlRejResponseTo = 434
    SecondaryExecID = 527
    MassCancelRequestType = 530
    MassCancelResponse = 531
    MassCancelRejectReason = 532
    TotalAffectedOrders = 533
    Password = 554
    WorkingIndicator = 636
    OrdStatusReqID = 790
    LastLiquidityInd = 851
    # These two are not in FIX 4.4, so they are read and never sent.
    SelfMatchPreventionInstruction = 2964
    CancelOnDisconnect = 8013


class MsgType(StrEnum):
    Heartbeat = "0"
    TestRequest = "1"
    ResendRequest = "2"
    Reject = "3"
    SequenceReset = "4"
    Logout = "5"
    ExecutionReport = "8"
    OrderCancelReject = "9"
    Logon = "A"
    NewOrderSingle = "D"
    OrderCancelRequest = "F"
    OrderCancelReplaceRequest = "G"
    OrderStatusRequest = "H"
    MarketDataRequest = "V"
    MarketDataSnapshotFullRefresh = "W"
    MarketDataIncrementalRefresh = "X"
    MarketDataRequestReject = "Y"
    BusinessMessageReject = "j"
    OrderMassCancelRequest = "q"
    OrderMassCancelReport = "r"


DEFINED_TYPES = frozenset(
    [
        *(set(string.digits + string.ascii_letters) - set("IOU")),
        *("A" + letter for letter in string.ascii_uppercase),
        *("B" + letter for letter in "ABCDEFGH"),
    ]
)


class Fault(IntEnum):
    """SessionRejectReason."""

    INVALID_TAG = 0
    MISSING = 1
    EMPTY = 4
    OUT_OF_RANGE = 5
    BAD_FORMAT = 6
    COMP_ID = 9
    SENDING_TIME = 10
    INVALID_TYPE = 11
    REPEATED = 13
    GROUP_COUNT = 16
    OTHER = 99


class ExecType(StrEnum):
    NEW = "0"
    CANCELED = "4"
    REPLACED = "5"
    REJECTED = "8"
    EXPIRED = "C"
    RESTATED = "D"
    TRADE = "F"
    STATUS = "I"


class OrdStatus(StrEnum):
    NEW = "0"
    PARTIAL = "1"
    FILLED = "2"
    DONE = "3"
    CANCELED = "4"
    REJECTED = "8"
    PENDING_NEW = "A"
    EXPIRED = "C"
