// A symbol's bars, kept for each period that the chart offers.

import { seconds } from "./format.js";

const PERIODS = [1, 5, 15, 60, 300];
const KEPT = 600;

export class Candles {
  #byPeriod = new Map(PERIODS.map((period) => [period, []]));

  of(period) {
    return this.#byPeriod.get(period);
  }

  add(bar) {
    const [open, high, low, close, volume] = [bar.open, bar.high, bar.low, bar.close, bar.volume].map(Number);
    const second = seconds(bar.time_ns);
    for (const [period, candles] of this.#byPeriod) {
      const time = second - (second % period);
      const last = candles.at(-1);
      if (last?.time >= time) {
        last.high = Math.max(last.high, high);
        last.low = Math.min(last.low, low);
        last.close = close;
        last.volume += volume;
      } else if (candles.push({ time, open, high, low, close, volume }) > KEPT) {
        candles.shift();
      }
    }
  }
}
