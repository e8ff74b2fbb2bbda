// The tables of open orders and positions, and the balance.

import { $, cells, element, fill, list, show } from "./dom.js";
import { amount, capital, count, decimals, isTrailing, kindOf, money, quantity, sum, tone } from "./format.js";

const pathOf = (order) => `orders/${encodeURIComponent(order.symbol)}/${order.id}`;

export function createBlotter(view, account) {
  const amend = createAmender(view, account);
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
      const amounts = [order.price ?? "Market", amount(order.remaining), amount(order.filled)];
      fill(row, [order.symbol, [capital(order.side), order.side], [kindOf(order), "dim"], ...amounts]);
      row.title = `Order ${order.reference ?? order.id}${order.parent_id ? `, a leg of ${order.parent_id}` : ""}`;
      if (!row.isConnected) body.append(row);
    }
    const { total, orders } = account;
    show($("#order-count"), total > orders.length ? `${orders.length} of ${count(total)}` : `${total || ""}`);
    $("#cancel-all").disabled = !total;
  }

  function drawPosition(row, { symbol, quantity, average_price, mark, unrealised, realised, fees }) {
    const places = decimals(view.instruments.get(symbol)?.tick ?? "");
    fill(row, [
      symbol,
      [amount(quantity), tone(quantity)],
      average_price ? money(average_price, places + 2) : "–",
      mark ?? "–",
      ...[unrealised, realised].map((profit) => [money(profit, places), tone(profit)]),
      [money(fees, places), "dim"],
    ]);
  }

  $("#cancel-all").onclick = () => cancel("orders");
  return () => {
    drawOrders();
    list($("#positions tbody"), account.positions, () => element("tr", "", ...cells("td", 7)), drawPosition);
    $("#balance").hidden = !account.balance;
    for (const name of account.balance ? ["cash", "equity", "buying_power"] : []) {
      const value = account.balance[name];
      show($(`#${name}`), value === null ? "No limit" : money(value, 2));
    }
  };
}

function createAmender(view, account) {
  const dialog = $("#amend");
  const form = $("form", dialog);
  const fields = [...form.querySelectorAll("input")];
  $("[type=button]", dialog).onclick = () => dialog.close();

  return (order) => {
    const now = { quantity: String(order.remaining), price: order.price };
    if (isTrailing(order)) Object.assign(now, { trail: order.trail, trail_percent: order.trail_percent });
    else if (["untriggered", "held"].includes(order.status)) now.stop_price = order.stop_price;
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
        if (open !== undefined) {
          const wanted = quantity(open, "quantity", view.instruments.get(order.symbol).lot);
          if (!Number(wanted)) throw new Error("quantity must be above zero");
          changes.total_quantity = sum(order.filled, wanted);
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
