// The depth ladder and the depth chart.

import { $, cells, element, fill, list, painter, show } from "./dom.js";
import { brief, size } from "./format.js";
import { colours, label, plot, rule } from "./plot.js";

const LADDER_LEVELS = 10;
const PRICE_AXIS = 20;

function cumulative(levels) {
  let total = 0;
  return levels.map(([price, quantity, orders]) => ({ price, quantity, orders, total: (total += Number(quantity)) }));
}

const deepest = (sides) => Math.max(...sides.map((levels) => levels.at(-1)?.total ?? 0)) || 1;

export function createBook(view, onPick) {
  const ladder = painter(() => drawLadder(view));
  const chart = plot($("#depth canvas"), (...canvas) => drawDepth(view, ...canvas));
  $("#ladder").onclick = ({ target }) => {
    const price = target.closest("[data-price]")?.dataset.price;
    if (price) onPick(price);
  };
  return () => {
    ladder();
    chart();
  };
}

function drawLadder(view) {
  const [bids, asks] = [view.bids, view.asks].map((side) => cumulative(side.slice(0, LADDER_LEVELS)));
  const most = deepest([bids, asks]);
  const own = view.ownOrders();
  for (const [id, side, levels] of [["#bids", "buy", bids], ["#asks", "sell", asks]]) {
    const rows = Array.from({ length: LADDER_LEVELS }, (_, at) => levels[at]);
    list($(id), rows, () => element("div", "row", ...cells("span", 4)), (row, level) => {
      row.style.setProperty("--part", `${(100 * (level?.total ?? 0)) / most}%`);
      row.title = level ? `Orders: ${level.orders}` : "";
      if (!level) {
        delete row.dataset.price;
        return fill(row, ["", "", "", ""]);
      }
      const here = own.filter((order) => order.side === side && order.price === level.price);
      const mine = here.reduce((sum, order) => sum + Number(order.remaining), 0);
      row.dataset.price = level.price;
      fill(row, [level.price, mine ? size(mine) : "", size(level.quantity), size(level.total)]);
    });
  }
  show($("#spread"), describeSpread(bids[0], asks[0], view.places));
}

function describeSpread(bid, ask, places) {
  if (!bid || !ask) return bid ? "No asks" : ask ? "No bids" : "The book is empty";
  const spread = ask.price - bid.price;
  if (spread <= 0) return "Crossed, until the auction ends";
  const points = (spread / (Number(bid.price) + spread / 2)) * 1e4;
  return `Spread ${spread.toFixed(places)} · ${points.toFixed(1)} bps`;
}

function drawDepth(view, pen, width, height) {
  const sides = [view.bids, view.asks].map(cumulative);
  const prices = sides.flat().map((level) => Number(level.price));
  if (!prices.length) return;
  const [least, most] = [Math.min(...prices), Math.max(...prices)];
  const margin = Math.max((most - least) * 0.04, Number(view.instrument.tick));
  const [bottom, tallest] = [height - PRICE_AXIS, deepest(sides)];
  const x = (price) => ((price - least + margin) / (most - least + 2 * margin)) * width;
  const y = (total) => bottom - (total / tallest) * (bottom - 12);
  for (const part of [0.5, 1]) rule(pen, [0, y(tallest * part), width, y(tallest * part)], colours.grid);
  sides.forEach((levels, isAsk) => {
    if (!levels.length) return;
    const edge = isAsk ? width : 0;
    pen.strokeStyle = pen.fillStyle = isAsk ? colours.sell : colours.buy;
    pen.beginPath();
    pen.moveTo(x(levels[0].price), bottom);
    levels.forEach((level, at) => {
      pen.lineTo(x(level.price), y(level.total));
      pen.lineTo(levels[at + 1] ? x(levels[at + 1].price) : edge, y(level.total));
    });
    pen.stroke();
    pen.lineTo(edge, bottom);
    pen.globalAlpha = 0.16;
    pen.fill();
    pen.globalAlpha = 1;
  });
  rule(pen, [0, bottom, width, bottom], colours.line);
  label(pen, brief(tallest), width / 2, y(tallest), "center");
  const base = bottom + PRICE_AXIS / 2 + 1;
  label(pen, least.toFixed(view.places), 8, base);
  label(pen, ((least + most) / 2).toFixed(view.places), width / 2, base, "center");
  label(pen, most.toFixed(view.places), width - 8, base, "right");
}
