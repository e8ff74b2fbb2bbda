// The tabs beside the open orders: the account's order and fill history, a page at a time.

import { $, cells, element, fill, list, show, throttled } from "./dom.js";
import { amount, capital, count, kindOf, moment, stateOf } from "./format.js";

const PAGE_ROWS = 100;
const REFRESH_MS = 500;

const side = (each) => [capital(each.side), each.side];
const TABLES = {
  history: {
    route: "orders",
    row: (order) => [
      [moment(order.created_ns), "dim"], order.symbol, side(order), [kindOf(order), "dim"], stateOf(order),
      order.price ?? "Market", amount(order.quantity), amount(order.filled), order.average_price ?? "–",
      [order.fees ?? "–", "dim"], [order.reference ?? order.id, "dim"],
    ],
  },
  fills: {
    route: "fills",
    row: (each) => [
      [moment(each.time_ns), "dim"], each.symbol, side(each), [each.maker ? "Maker" : "Taker", "dim"],
      each.price, amount(each.quantity), [each.fee, "dim"], [each.reference ?? each.order_id, "dim"],
    ],
  },
};

function describeGaps(gaps) {
  if (!gaps.length) return "";
  const isCounted = gaps.every((gap) => gap.missed !== null);
  const missed = isCounted ? count(gaps.reduce((sum, gap) => sum + gap.missed, 0)) : "some";
  return `Incomplete: ${missed} reports were missed, the last before ${moment(gaps.at(-1).before_ns)}`;
}

export function createHistory(account) {
  const tabs = [...$("#lists").children];
  // `places` has the `after` of each page past the first. An answer to an earlier choice is dropped.
  let chosen = { tab: "orders", places: [] };
  let owner = account.name();
  let next = null;

  function draw(rows, note) {
    const columns = $(`#${chosen.tab} thead tr`).children.length;
    const create = () => element("tr", "", ...cells("td", columns));
    list($(`#${chosen.tab} tbody`), rows, create, (row, each) => fill(row, TABLES[chosen.tab].row(each)));
    show($("#gaps"), note);
    $("#older").disabled = !next;
    $("#newer").disabled = !chosen.places.length;
  }

  const read = throttled(async () => {
    const asked = chosen;
    const route = TABLES[asked.tab]?.route;
    if (!route || !owner) return;
    const after = asked.places.length ? `&after=${asked.places.at(-1)}` : "";
    try {
      const page = await account.read(`history/${route}?limit=${PAGE_ROWS}${after}`);
      if (asked !== chosen) return;
      next = page.next;
      draw(page[route], describeGaps(page.gaps));
    } catch (error) {
      if (asked === chosen) show($("#gaps"), capital(error.message));
    }
  }, REFRESH_MS);

  function choose(tab, places = []) {
    chosen = { tab, places };
    next = null;
    for (const button of tabs) {
      button.setAttribute("aria-pressed", button.value === tab);
      $(`#${button.value}`).hidden = button.value !== tab;
    }
    $("#cancel-all").hidden = tab !== "orders";
    $("#pages").hidden = $("#gaps").hidden = tab === "orders";
    if (tab !== "orders") draw([], "");
    read();
  }

  for (const button of tabs) button.onclick = () => choose(button.value);
  $("#older").onclick = () => choose(chosen.tab, [...chosen.places, next]);
  $("#newer").onclick = () => choose(chosen.tab, chosen.places.slice(0, -1));
  return () => {
    if (owner === account.name()) return read();
    owner = account.name();
    choose(chosen.tab);
  };
}
