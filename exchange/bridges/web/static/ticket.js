// The order ticket.

import { $, show } from "./dom.js";
import { amount, capital, isFraction, quantity } from "./format.js";

const PRICES = ["price", "stop_price", "trail", "trail_percent", "take_profit", "stop_loss", "stop_limit"];

export function createTicket(view, account) {
  const form = $("#ticket form");
  const fields = form.elements;
  const { side, type, tif, price, stop_price, display, post_only, stp, exits, expire_at, reference } = fields;
  let sending = false;

  // The rarer fields take no room until they apply.
  function offer(names, applies) {
    for (const name of names) fields[name].disabled = fields[name].parentNode.hidden = !applies;
  }

  function update() {
    const canRest = ["gtc", "day", "gtd"].includes(tif.value);
    const isPair = type.value === "oco";
    price.disabled = !type.value.endsWith("limit") && !isPair;
    stop_price.disabled = !type.value.startsWith("stop") && !isPair;
    display.disabled = price.disabled || !canRest;
    post_only.disabled = type.value !== "limit" || !canRest;
    exits.disabled = isPair;
    const hasExits = exits.checked && !isPair;
    for (const name of ["trail", "trail_percent"]) offer([name], type.value === name);
    offer(["expire_at"], tif.value === "gtd");
    offer(["take_profit", "stop_loss", "exit_tif"], hasExits);
    offer(["stop_limit"], hasExits || isPair);
    $("#send").disabled = sending || !view.instrument;
    const at = price.disabled ? "at market" : price.value && `@ ${price.value}`;
    const words = [capital(side.value), fields.quantity.value, view.instrument?.symbol, at];
    show($("#send"), words.filter(Boolean).join(" "), side.value);
  }

  function read() {
    const order = { symbol: view.instrument.symbol, side: side.value, tif: tif.value };
    const { lot } = view.instrument;
    order.quantity = quantity(fields.quantity.value, "quantity", lot);
    for (const name of PRICES) {
      const { disabled, required, value } = fields[name];
      if (!disabled && (required || value.trim())) order[name] = value.trim();
    }
    if (!fields.stop_loss.disabled && !order.take_profit && !order.stop_loss) {
      throw new Error("give a take profit, a stop loss or both");
    }
    if (!fields.exit_tif.disabled) order.exit_tif = fields.exit_tif.value;
    if (!display.disabled && display.value) order.display = quantity(display.value, "display", lot);
    if (!post_only.disabled) order.post_only = post_only.checked;
    if (!expire_at.disabled) order.expire_at = new Date(expire_at.value).toISOString();
    if (reference.value) order.reference = reference.value;
    order.reduce_only = fields.reduce_only.checked;
    order.oco = type.value === "oco";
    if (stp.value) order.stp = stp.value;
    return order;
  }

  form.oninput = update;
  form.onsubmit = async (event) => {
    event.preventDefault();
    sending = true;
    update();
    show($("#outcome"), "");
    try {
      show($("#outcome"), describe(await account.call("POST", "orders", read())), "dim");
      reference.value = ""; // it is used up. After a failure it stays, which makes a retry safe
    } catch (error) {
      show($("#outcome"), capital(error.message), "sell");
    }
    sending = false;
    update();
  };
  update();

  return {
    // A price typed for one symbol must not be sent for another.
    reset() {
      const { tick, lot } = view.instrument;
      for (const name of [...PRICES, "display"]) fields[name].value = "";
      fields.quantity.value = isFraction(lot) ? lot : lot * Math.ceil(100 / lot);
      show($("#terms"), `tick ${tick} · lot ${amount(lot)}`);
      show($("#outcome"), "");
      update();
    },
    setPrice(text) {
      (price.disabled && !stop_price.disabled ? stop_price : price).value = text;
      update();
    },
  };
}

function describe({ side, quantity, symbol, filled, remaining, status, reason, tif, legs }) {
  const parts = [];
  const waits = status === "untriggered" || ["opg", "cls"].includes(tif);
  if (Number(filled)) parts.push(`${amount(filled)} filled`);
  if (Number(remaining)) parts.push(`${amount(remaining)} ${waits ? "waiting" : "resting"}`);
  if (status === "canceled") {
    parts.push(`${Number(filled) ? "the rest " : ""}canceled (${reason.replace("_", " ")})`);
  }
  for (const leg of legs) parts.push(`${leg.role.replace("_", " ")} ${leg.stop_price ?? leg.price} ${leg.status}`);
  return `${capital(side)} ${amount(quantity)} ${symbol}: ${parts.join(", ")}`;
}
