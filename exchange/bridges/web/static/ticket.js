// The order ticket.

import { $, show } from "./dom.js";
import { capital, count, quantity } from "./format.js";

export function createTicket(view, account) {
  const form = $("#ticket form");
  const { side, type, tif, price, stop_price, display, post_only, stp } = form.elements;
  const amount = form.elements.quantity;
  let sending = false;

  function update() {
    const canRest = ["gtc", "day"].includes(tif.value);
    price.disabled = !type.value.endsWith("limit");
    stop_price.disabled = !type.value.startsWith("stop");
    display.disabled = price.disabled || !canRest;
    post_only.disabled = type.value !== "limit" || !canRest;
    $("#send").disabled = sending || !view.instrument;
    const at = price.disabled ? "at market" : price.value && `@ ${price.value}`;
    const words = [capital(side.value), amount.value, view.instrument?.symbol, at];
    show($("#send"), words.filter(Boolean).join(" "), side.value);
  }

  function read() {
    const order = { symbol: view.instrument.symbol, side: side.value, tif: tif.value };
    order.quantity = quantity(amount.value, "quantity");
    if (!price.disabled) order.price = price.value.trim();
    if (!stop_price.disabled) order.stop_price = stop_price.value.trim();
    if (!display.disabled && display.value) order.display = quantity(display.value, "display");
    if (!post_only.disabled) order.post_only = post_only.checked;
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
      price.value = stop_price.value = display.value = "";
      amount.value = lot * Math.ceil(100 / lot);
      show($("#terms"), `tick ${tick} · lot ${count(lot)}`);
      show($("#outcome"), "");
      update();
    },
    setPrice(text) {
      (price.disabled && !stop_price.disabled ? stop_price : price).value = text;
      update();
    },
  };
}

function describe({ side, quantity, symbol, filled, remaining, status, reason }) {
  const parts = [];
  if (filled) parts.push(`${count(filled)} filled`);
  if (remaining) parts.push(`${count(remaining)} ${status === "untriggered" ? "waiting" : "resting"}`);
  if (status === "canceled") parts.push(`${filled ? "the rest " : ""}canceled (${reason.replace("_", " ")})`);
  return `${capital(side)} ${count(quantity)} ${symbol}: ${parts.join(", ")}`;
}
