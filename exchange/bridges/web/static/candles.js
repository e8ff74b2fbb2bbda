// The venue's bars of one symbol and period, read again as trades come.

import { call } from "./api.js";
import { seconds } from "./format.js";

const KEPT = 600;
const PAUSE_MS = 200;

function candle(bar) {
  const [open, high, low, close, volume] = [bar.open, bar.high, bar.low, bar.close, bar.volume].map(Number);
  return { time: seconds(bar.time_ns), timeNs: bar.time_ns, open, high, low, close, volume };
}

export class Candles {
  all = [];
  period = 1;
  #symbol = null;
  #isStale = false;
  #isReading = false;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  show(symbol, period = this.period) {
    Object.assign(this, { all: [], period });
    this.#symbol = symbol;
    this.#onChange();
    this.refresh();
  }

  async refresh() {
    this.#isStale = true;
    if (this.#isReading) return;
    this.#isReading = true;
    while (this.#isStale) {
      this.#isStale = false;
      await this.#read().catch(() => {}); // the header says when the venue is away
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    }
    this.#isReading = false;
  }

  // From the last candle on, which may have changed. An answer for an earlier choice is dropped.
  async #read() {
    const known = this.all;
    const start = known.length ? `&start=${known.at(-1).timeNs}` : "";
    const path = `bars/${encodeURIComponent(this.#symbol)}?interval=${this.period}s&limit=${KEPT}${start}`;
    const { bars } = await call("GET", path);
    if (known !== this.all) return;
    if (start && bars.length === KEPT) return this.show(this.#symbol);
    this.all = [...known.slice(0, -1), ...bars.map(candle)].slice(-KEPT);
    this.#onChange();
  }
}
