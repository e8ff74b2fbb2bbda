// The list of symbols. Only those in sight are quoted, so its length does not matter.

import { Stream } from "./api.js";
import { $, element, fill, throttled } from "./dom.js";

const ROW_PX = 26;

export function createMarkets(onChoose) {
  const box = $("#markets .scroll");
  const search = $("#search");
  let rows = new Map();
  let matching = [];
  let watched = "";

  const quotes = new Stream(({ type, symbol, bid, ask }) => {
    if (type !== "bbo" || !rows.has(symbol)) return;
    fill(rows.get(symbol), [symbol, [bid?.[0] ?? "–", "buy"], [ask?.[0] ?? "–", "sell"]]);
  });

  const watch = throttled(() => {
    const first = Math.floor(box.scrollTop / ROW_PX);
    const symbols = matching.slice(first, first + Math.ceil(box.clientHeight / ROW_PX) + 1);
    if (String(symbols) === watched) return;
    watched = String(symbols);
    if (symbols.length) quotes.ask({ op: "subscribe", symbols, channels: ["bbo"], interval_ms: 500 });
    else quotes.stop();
  }, 250);

  const typed = () => search.value.trim().toUpperCase();

  function filter() {
    matching = [...rows.keys()].filter((symbol) => symbol.includes(typed()));
    box.replaceChildren(...matching.map((symbol) => rows.get(symbol)));
    watch();
  }

  function createRow(symbol) {
    const row = element("button", "row", ...[symbol, "", ""].map((text) => element("span", "", text)));
    row.title = symbol;
    row.onclick = () => onChoose(symbol);
    return row;
  }

  box.onscroll = watch;
  new ResizeObserver(watch).observe(box);
  search.oninput = filter;
  search.onkeydown = ({ key }) => {
    if (key === "Enter" && matching.length) onChoose(rows.has(typed()) ? typed() : matching[0]);
  };

  return {
    list(symbols) {
      rows = new Map(symbols.map((symbol) => [symbol, createRow(symbol)]));
      watched = "";
      filter();
    },
    mark(chosen) {
      for (const [symbol, row] of rows) row.setAttribute("aria-current", symbol === chosen);
      rows.get(chosen).scrollIntoView({ block: "nearest" });
    },
  };
}
