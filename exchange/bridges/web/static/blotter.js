// The tables of open orders and positions.

import { $, cells, element, fill, list, show } from "./dom.js";
import { capital, count, decimals, money, quantity, tone } from "./format.js";

const pathOf = (order) => `orders/${order.symbol}/${order.id}`;

function kindOf(order) {
  return [
    order.status === "untriggered" ? `Stop ${order.stop_price}` : "Limit",
    order.tif.toUpperCase(),
    order.post_only && "post",
    order.display && `shows ${count(order.display)}`,
  ].filter(Boolean).join(" · ");
}

export function createBlotter(view, account) {
  const amend = createAmender(account);
  let rows = new Map();

  async function cancel(path) {
    try {
      await account.call("DELETE", path);
    } catch (error) {
      show($("#outcome"), capital(error.message), "sell");
    }
  }

  function createRow(order) {
    const buttons = ["Modify", "Cancel"].map((text) => element("button", "", text));
    const row = element("tr", "", ...cells("td", 6), element("td", "", ...buttons));
    buttons[0].onclick = () => amend(row.order);
    buttons[1].onclick = () => cancel(pathOf(order));
    return row;
  }

  // A row belongs to one order for life, so a click can never land on the order that replaced it.
  function drawOrders() {
    const body = $("#orders tbody");
    const before = rows;
    rows = new Map(account.orders.map((each) => [pathOf(each), before.get(pathOf(each)) ?? createRow(each)]));
    for (const [path, row] of before) if (!rows.has(path)) row.remove();
    for (const order of account.orders) {
      const row = Object.assign(rows.get(pathOf(order)), { order });
      const amounts = [order.price ?? "Market", count(order.remaining), count(order.filled)];
      fill(row, [order.symbol, [capital(order.side), order.side], [kindOf(order), "dim"], ...amounts]);
      if (!row.isConnected) body.append(row);
    }
    const { total, orders } = account;
    show($("#order-count"), total > orders.length ? `${orders.length} of ${count(total)}` : `${total || ""}`);
    $("#cancel-all").disabled = !total;
  }

  function drawPosition(row, { symbol, quantity, average_price, unrealised, realised, fees }) {
    const places = decimals(view.instruments.get(symbol)?.tick ?? "");
    fill(row, [
      symbol,
      [count(quantity), tone(quantity)],
      average_price ? money(average_price, places + 2) : "–",
      ...[unrealised, realised].map((amount) => [money(amount, places), tone(amount)]),
      [money(fees, places), "dim"],
    ]);
  }

  $("#cancel-all").onclick = () => cancel("orders");
  return () => {
    drawOrders();
    list($("#positions tbody"), account.positions, () => element("tr", "", ...cells("td", 6)), drawPosition);
  };
}

function createAmender(account) {
  const dialog = $("#amend");
  const form = $("form", dialog);
  const fields = [...form.querySelectorAll("input")];
  $("[type=button]", dialog).onclick = () => dialog.close();

  return (order) => {
    const stop_price = order.status === "untriggered" ? order.stop_price : null;
    const now = { quantity: String(order.remaining), price: order.price, stop_price };
    for (const field of fields) {
      field.value = now[field.name] ?? "";
      field.disabled = field.parentNode.hidden = !now[field.name];
    }
    show($("h2", dialog), `${capital(order.side)} ${order.symbol}`);
    show($("output", dialog), "");
    form.onsubmit = async (event) => {
      event.preventDefault();
      const changed = fields.filter((field) => !field.disabled && field.value !== now[field.name]);
      const { quantity: open, ...changes } = Object.fromEntries(
        changed.map((field) => [field.name, field.value.trim()]),
      );
      try {
        // As a total, so that a fill while the dialog is open is not bought a second time.
        if (open !== undefined) changes.total_quantity = order.filled + quantity(open, "quantity");
        if (open !== undefined && changes.total_quantity === order.filled) {
          throw new Error("quantity must be above zero");
        }
        if (changed.length) await account.call("PATCH", pathOf(order), changes);
        dialog.close();
      } catch (error) {
        show($("output", dialog), capital(error.message));
      }
    };
    dialog.showModal();
  };
}
