// What both charts need of a canvas.

import { painter } from "./dom.js";

const style = getComputedStyle(document.documentElement);
export const colours = Object.fromEntries(
  ["page", "raised", "line", "grid", "text", "dim", "buy", "sell", "accent"].map((name) => [
    name,
    style.getPropertyValue(`--${name}`).trim(),
  ]),
);

// Calls `draw(pen, width, height)` on a clear canvas when asked, and when its size changes.
export function plot(canvas, draw) {
  const pen = canvas.getContext("2d");
  const repaint = painter(() => {
    const { clientWidth: width, clientHeight: height } = canvas;
    const wanted = [width, height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) {
      [canvas.width, canvas.height] = wanted;
    }
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, width, height);
    pen.font = `11px ${style.getPropertyValue("--sans")}`;
    pen.textBaseline = "middle";
    draw(pen, width, height);
  });
  new ResizeObserver(repaint).observe(canvas);
  return repaint;
}

export function label(pen, text, x, y, align = "left", colour = colours.dim) {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

export function rule(pen, [x0, y0, x1, y1], colour, dashes = []) {
  pen.strokeStyle = colour;
  pen.setLineDash(dashes);
  pen.beginPath();
  pen.moveTo(Math.floor(x0) + 0.5, Math.floor(y0) + 0.5);
  pen.lineTo(Math.floor(x1) + 0.5, Math.floor(y1) + 0.5);
  pen.stroke();
  pen.setLineDash([]);
}

// The least of 1, 2, 5, 10, 20 and so on that is at least `rough`.
export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, rough)));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}
