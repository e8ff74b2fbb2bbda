"""The parts of FIX that the venue uses, under the standard's own names."""

from enum import IntEnum, StrEnum


class Tag(IntEnum):
    Account = 1
    AvgPx = 6
    BeginSeqNo = 7
    BeginString = 8
    BodyLength = 9
    CheckSum = 10
    ClOrdID = 11
    CumQty = 14
    EndSeqNo = 16
    ExecID = 17
    ExecInst = 18
    ExecTransType = 20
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
    SenderSubID = 50
    SendingTime = 52
    Side = 54
    Symbol = 55
    TargetCompID = 56
    TargetSubID = 57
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
    OnBehalfOfCompID = 115
    OnBehalfOfSubID = 116
    OrigSendingTime = 122
    GapFillFlag = 123
    ExpireTime = 126
    DeliverToCompID = 128
    DeliverToSubID = 129
    ResetSeqNumFlag = 141
    SenderLocationID = 142
    TargetLocationID = 143
    OnBehalfOfLocationID = 144
    DeliverToLocationID = 145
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
    SecurityReqID = 320
    SecurityResponseID = 322
    SecurityStatusReqID = 324
    UnsolicitedIndicator = 325
    SecurityTradingStatus = 326
    TradSesReqID = 335
    TradingSessionID = 336
    TradSesStatus = 340
    NumberOfOrders = 346
    RefTagID = 371
    RefMsgType = 372
    SessionRejectReason = 373
    ExecRestatementReason = 378
    BusinessRejectRefID = 379
    BusinessRejectReason = 380
    DiscretionInst = 388
    TotNoRelatedSym = 393
    ExpireDate = 432
    CxlRejResponseTo = 434
    PartyIDSource = 447
    PartyID = 448
    PartyRole = 452
    NoPartyIDs = 453
    SecondaryExecID = 527
    MassCancelRequestType = 530
    MassCancelResponse = 531
    MassCancelRejectReason = 532
    TotalAffectedOrders = 533
    Username = 553
    Password = 554
    SecurityListRequestType = 559
    SecurityRequestResult = 560
    RoundLot = 561
    AccountType = 581
    MassStatusReqID = 584
    MassStatusReqType = 585
    WorkingIndicator = 636
    NoPositions = 702
    PosType = 703
    LongQty = 704
    ShortQty = 705
    PosAmtType = 707
    PosAmt = 708
    PosReqID = 710
    ClearingBusinessDate = 715
    PosMaintRptID = 721
    PosReqType = 724
    TotalNumPosReports = 727
    PosReqResult = 728
    PosReqStatus = 729
    SettlPrice = 730
    SettlPriceType = 731
    PriorSettlPrice = 734
    NoPosAmt = 753
    OrdStatusReqID = 790
    CopyMsgIndicator = 797
    PegOffsetType = 836
    LastLiquidityInd = 851
    LastFragment = 893
    TotNumReports = 911
    LastRptRequested = 912
    MinPriceIncrement = 969
    ApplVerID = 1128
    DefaultApplVerID = 1137
    MassActionReportID = 1369
    # These two are in none of the dictionaries, so they are read and never sent.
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
    SecurityStatusRequest = "e"
    SecurityStatus = "f"
    TradingSessionStatusRequest = "g"
    TradingSessionStatus = "h"
    BusinessMessageReject = "j"
    OrderMassCancelRequest = "q"
    OrderMassCancelReport = "r"
    SecurityListRequest = "x"
    SecurityList = "y"
    OrderMassStatusRequest = "AF"
    RequestForPositions = "AN"
    RequestForPositionsAck = "AO"
    PositionReport = "AP"


class Fault(IntEnum):
    """SessionRejectReason."""

    INVALID_TAG = 0
    MISSING = 1
    FOREIGN_TAG = 2
    EMPTY = 4
    OUT_OF_RANGE = 5
    BAD_FORMAT = 6
    COMP_ID = 9
    SENDING_TIME = 10
    INVALID_TYPE = 11
    REPEATED = 13
    OUT_OF_ORDER = 14
    GROUP_ORDER = 15
    GROUP_COUNT = 16
    STRAY_DELIMITER = 17
    OTHER = 99


class BusinessFault(IntEnum):
    """BusinessRejectReason."""

    OTHER = 0
    UNKNOWN_SECURITY = 2
    UNSUPPORTED_TYPE = 3
    NOT_AVAILABLE = 4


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
    REPLACED = "5"  # only in FIX 4.2
    REJECTED = "8"
    PENDING_NEW = "A"
    EXPIRED = "C"
