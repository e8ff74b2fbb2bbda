// Prices stay the venue's own strings wherever they are sent back. Numbers are for drawing.

export const count = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 }).format;
export const brief = new Intl.NumberFormat("en-US", {
  notation: "compact",
  maximumSignificantDigits: 3,
}).format;

export const size = (quantity) => (quantity < 1e6 ? count(quantity) : brief(quantity));
export const decimals = (tick) => tick.split(".")[1]?.length ?? 0;
export const tone = (value) => (value > 0 ? "buy" : value < 0 ? "sell" : "");
export const signed = (value, places) => (value > 0 ? "+" : "") + value.toFixed(places);
export const capital = (text) => text[0].toUpperCase() + text.slice(1);
export const seconds = (timeNs) => Number(timeNs.slice(0, -9));
export const clock = (second) => new Date(second * 1000).toTimeString().slice(0, 8);

export function money(amount, places) {
  const digits = Math.min(20, Math.max(2, places));
  return Number(amount).toLocaleString("en-US", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
  });
}

export function latency(us) {
  if (us === null) return "–";
  return us < 1000 ? `${us.toFixed(us < 10 ? 1 : 0)} µs` : `${(us / 1000).toFixed(1)} ms`;
}

const COMMA_IS_DECIMAL = (0.5).toLocaleString(navigator.language).includes(",");

// What is not a whole number is refused here: as NaN it would be sent as null, or "not given".
export function quantity(text, what) {
  text = text.trim();
  if (!/^(\d+(\.0{1,2})?|[1-9]\d{0,2}(,\d{3})+)$/.test(text)) throw new Error(`${what} must be a whole number`);
  if (COMMA_IS_DECIMAL && /^\d+,\d+$/.test(text)) {
    throw new Error(`${what} ${text} can be read in two ways: write it with no comma`);
  }
  return Number(text.replaceAll(",", ""));
}
