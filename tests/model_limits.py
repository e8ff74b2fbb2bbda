"""The model's limits and buying power, worked out afresh from every order and position."""

from fractions import Fraction

from exchange_protocol.codes import MAX_PRICE, PARTS, Reason, SelfTrade
from tests.model_matching import BUY, SELL, Matching


class Refused(Exception):
    pass


def refuse_if(condition, reason):
    if condition:
        raise Refused(reason)


class Limits(Matching):
    def _counted(self, market, account, side):
        return [o for o in market.orders() if (o.account, o.side) == (account, side) and o.counts]

    def _with_fees(self, market, account, ticks):
        terms = self.terms[account]
        fee = Fraction(max(terms.maker_fee_ppm, terms.taker_fee_ppm, 0), PARTS)
        return ticks * (1 + fee) * market.listing.unit

    def worth(self, market, account):
        """What one symbol adds to an account's buying power, in ticks for a whole share."""
        held, committed = self.holdings[account][market.symbol], 0
        for side in (BUY, SELL):
            orders = self._counted(market, account, side)
            size, value = (
                sum(o.remaining for o in orders),
                sum(o.remaining * o.value for o in orders),
            )
            if size > held.against(side):
                committed += value - value // size * held.against(side)
        value = held.quantity * market.mark()
        equity = held.cash + value - Fraction(held.maker_fees + held.taker_fees, PARTS)
        power = (equity * self.terms[account].margin - abs(value)) * market.listing.unit
        return power - self._with_fees(market, account, committed)

    def buying_power(self, account):
        terms = self.terms[account]
        return terms.cash * terms.margin + sum(self.worth(each, account) for each in self.shard)

    def _cost(self, market, order, quantity):
        stp = order.stp if order.stp == SelfTrade.CANCEL_RESTING else SelfTrade.NONE
        return self._trial(market, order, stp, MAX_PRICE if order.side == BUY else 1, quantity)[1]

    def _check_limits(self, market, order, quantity, price):
        terms, held = self.terms[order.account], self._held(order)
        most, before = terms.limits(order.symbol), order.remaining * (order.key in self.live)
        refuse_if(held.volume >= 2**62, Reason.VOLUME_LIMIT)
        refuse_if(0 < most.max_order_quantity < quantity, Reason.ORDER_SIZE_LIMIT)
        if most.max_order_value:
            value = price * quantity or self._cost(market, order, quantity)
            refuse_if(most.max_order_value < value, Reason.ORDER_VALUE_LIMIT)
        if order.reduce_only or not (
            most.max_position or terms.cash is not None or not terms.short_selling
        ):
            return
        others = sum(o.remaining for o in self._counted(market, order.account, order.side)) - before
        reach = (held.quantity if order.side == BUY else -held.quantity) + others + quantity
        if quantity > before:
            refuse_if(0 < most.max_position < reach, Reason.POSITION_LIMIT)
            refuse_if(
                order.side == SELL and reach > 0 and not terms.short_selling,
                Reason.NO_SHORT_SELLING,
            )
        free = max(0, held.against(order.side) - others)
        if terms.cash is not None and quantity > free:
            needed = (quantity - free) * price - max(0, before - free) * order.value
            if not price:
                refuse_if(self._cost(market, order, quantity) >= 2**63, Reason.BUYING_POWER)
                needed = self._cost(market, order, quantity) - self._cost(market, order, free)
            is_short = self._with_fees(market, order.account, needed) > self.buying_power(
                order.account
            )
            self.seen["a linked order checked for cash"] += bool(order.partner)
            refuse_if(needed > 0 and is_short, Reason.BUYING_POWER)
