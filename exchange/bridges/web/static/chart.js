// The price chart: candles, volume and the account's resting orders. Quiet periods take no room.

import { $, show } from "./dom.js";
import { amount, brief, capital, clock, signed, tone } from "./format.js";
import { colours, label, plot, roundStep, rule } from "./plot.js";

const TIME_AXIS = 22;
const VOLUME_PART = 0.15;
const TIME_LABEL_PX = 110;
const DAY = 86400;

export function createChart(view) {
  const canvas = $("#chart canvas");
  let pitch = 8;
  let pointer = null;

  const repaint = plot(canvas, (pen, width, height) => {
    const all = view.candles.all;
    if (!all.length) {
      summarise([], null, view);
      return label(pen, "No trades yet", width / 2, height / 2, "center");
    }
    const right = width - pen.measureText(all.at(-1).close.toFixed(view.places)).width - 22;
    const candles = all.slice(-Math.max(1, Math.floor(right / pitch) - 1));
    const frame = { pen, width, right, pitch, bottom: height - TIME_AXIS, places: view.places };
    frame.when = (time) => when(time, view.candles.period);
    frame.x = (at) => Math.round(right - (candles.length - at) * pitch);
    Object.assign(frame, scale(candles, Number(view.instrument.tick), frame.bottom));
    drawAxes(frame, candles);
    drawCandles(frame, candles);
    for (const order of view.ownOrders()) drawOrder(frame, order);
    const last = candles.at(-1);
    drawLevel(frame, last.close, last.close < last.open ? colours.sell : colours.buy, colours.page);
    const at = pointer ? Math.round((pointer.x - frame.x(0)) / pitch) : -1;
    if (candles[at]) {
      rule(pen, [frame.x(at), 0, frame.x(at), frame.bottom], colours.dim, [2, 3]);
      drawLevel(frame, frame.priceAt(pointer.y), colours.dim, colours.page);
    }
    summarise(candles, candles[at] ?? last, view);
  });

  const point = (where) => {
    pointer = where;
    repaint();
  };
  canvas.onpointermove = (event) => point({ x: event.offsetX, y: event.offsetY });
  canvas.onpointerleave = () => point(null);
  canvas.onwheel = (event) => {
    event.preventDefault();
    pitch = Math.min(24, Math.max(3, pitch - Math.sign(event.deltaY)));
    repaint();
  };
  for (const button of $("#periods").children) {
    button.onclick = () => {
      view.candles.show(view.instrument.symbol, Number(button.value));
      for (const each of $("#periods").children) each.setAttribute("aria-pressed", each === button);
      repaint();
    };
  }
  return repaint;
}

// A day is named from its middle, which is the same date in nearly every zone.
function when(second, period) {
  if (period < 3600) return clock(second);
  const moment = new Date((second + (period < DAY ? 0 : DAY / 2)) * 1000);
  return period < DAY ? moment.toLocaleString("sv").slice(5, 16) : moment.toISOString().slice(0, 10);
}

function extremes(candles) {
  return [Math.min(...candles.map((each) => each.low)), Math.max(...candles.map((each) => each.high))];
}

function scale(candles, tick, bottom) {
  const [least, most] = extremes(candles);
  const margin = Math.max((most - least) * 0.08, tick * 3);
  const [low, high] = [least - margin, most + margin];
  const tall = bottom * (1 - VOLUME_PART);
  return {
    low,
    high,
    step: tick * roundStep((high - low) / tick / Math.max(2, tall / 40)),
    y: (price) => Math.round(((high - price) / (high - low)) * tall),
    priceAt: (y) => high - (y / tall) * (high - low),
  };
}

function drawAxes({ pen, right, bottom, pitch, places, low, high, step, x, y, when }, candles) {
  for (let line = Math.max(0, Math.ceil(low / step)); line * step < high; line++) {
    const at = y(line * step);
    rule(pen, [0, at, right, at], colours.grid);
    const isCovered = Math.abs(at - y(candles.at(-1).close)) < 15;
    if (at > 6 && !isCovered) label(pen, (line * step).toFixed(places), right + 8, at);
  }
  const every = Math.ceil(TIME_LABEL_PX / pitch);
  for (let at = candles.length - 4; at >= 0 && x(at) > 30; at -= every) {
    rule(pen, [x(at), 0, x(at), bottom], colours.grid);
    label(pen, when(candles[at].time), x(at), bottom + TIME_AXIS / 2, "center");
  }
  rule(pen, [right, 0, right, bottom], colours.line);
  rule(pen, [0, bottom, right, bottom], colours.line);
}

function drawCandles({ pen, bottom, pitch, x, y }, candles) {
  const busiest = Math.max(...candles.map((each) => each.volume));
  const half = Math.floor((pitch - 2) / 2.5);
  candles.forEach(({ open, high, low, close, volume }, at) => {
    const [left, wide] = [x(at) - half, 2 * half + 1];
    pen.fillStyle = close < open ? colours.sell : colours.buy;
    pen.fillRect(x(at), y(high), 1, y(low) - y(high) + 1);
    pen.fillRect(left, y(Math.max(open, close)), wide, Math.abs(y(open) - y(close)) + 1);
    pen.globalAlpha = 0.35;
    pen.fillRect(left, bottom, wide, -Math.ceil((volume / busiest) * bottom * VOLUME_PART * 0.9));
    pen.globalAlpha = 1;
  });
}

function drawLevel({ pen, width, right, places, y }, price, colour, ink) {
  rule(pen, [0, y(price), right, y(price)], colour, [2, 3]);
  pen.fillStyle = colour;
  pen.fillRect(right, y(price) - 8, width - right, 17);
  label(pen, price.toFixed(places), right + 8, y(price) + 1, "left", ink);
}

function drawOrder(frame, order) {
  const price = Number(order.price);
  if (price < frame.low || price > frame.high) return;
  const { pen, y } = frame;
  const text = `${capital(order.side)} ${amount(order.remaining)}`;
  drawLevel(frame, price, colours.accent, colours.page);
  pen.fillStyle = colours.raised;
  pen.fillRect(6, y(price) - 8, pen.measureText(text).width + 12, 17);
  label(pen, text, 12, y(price) + 1, "left", colours.accent);
}

function summarise(candles, chosen, { places, candles: { period } }) {
  if (!chosen) {
    for (const id of ["#change", "#high", "#low", "#volume"]) show($(id), "–", "");
    return show($("#candle"), "");
  }
  const price = (value) => value.toFixed(places);
  const [low, high] = extremes(candles);
  const change = candles.at(-1).close - candles[0].open;
  const percent = signed((100 * change) / candles[0].open, 2);
  show($("#change"), `${signed(change, places)} (${percent}%)`, tone(change));
  show($("#high"), price(high));
  show($("#low"), price(low));
  show($("#volume"), amount(candles.reduce((sum, each) => sum + each.volume, 0)));
  const parts = ["open", "high", "low", "close"].map(
    (name) => `${name[0].toUpperCase()} ${price(chosen[name])}`,
  );
  show($("#candle"), [when(chosen.time, period), ...parts, `V ${brief(chosen.volume)}`].join("\u2003"));
}
