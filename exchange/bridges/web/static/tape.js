// The trade tape, newest first. Trades that were skipped are counted in a row of their own.

import { $, cells, element, fill, list, painter } from "./dom.js";
import { clock, count, seconds, size } from "./format.js";

export const TAPE_ROWS = 60;

function drawRow(row, event) {
  row.classList.toggle("gap", event.type === "gap");
  if (event.type === "gap") return fill(row, [`${count(event.missed)} more not shown`, "", ""]);
  const time = `${clock(seconds(event.time_ns))}.${event.time_ns.slice(-9, -6)}`;
  fill(row, [time, [event.price, event.side ?? ""], size(event.quantity)]);
}

export function createTape(view) {
  const create = () => element("div", "row", ...cells("span", 3));
  return painter(() => list($("#tape .scroll"), view.tape, create, drawRow));
}
