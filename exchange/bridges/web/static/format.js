// Prices stay the venue's own strings wherever they are sent back. Numbers are for drawing.

export const count = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 }).format;
export const brief = new Intl.NumberFormat("en-US", {
  notation: "compact",
  maximumSignificantDigits: 3,
}).format;

const exact = new Intl.NumberFormat("en-US", { maximumFractionDigits: 12 }).format;

// A quantity is a whole number, the venue's decimal text, or a sum of those with a float's error.
export const amount = (quantity) =>
  exact(typeof quantity === "string" || Number.isInteger(quantity) ? quantity : quantity.toPrecision(14));
export const size = (quantity) => (quantity < 1e6 ? amount(quantity) : brief(quantity));
export const decimals = (tick) => tick.split(".")[1]?.length ?? 0;
export const tone = (value) => (value > 0 ? "buy" : value < 0 ? "sell" : "");
export const signed = (value, places) => (value > 0 ? "+" : "") + value.toFixed(places);
export const capital = (text) => text[0].toUpperCase() + text.slice(1);
export const seconds = (timeNs) => Number(timeNs.slice(0, -9));
export const clock = (second) => new Date(second * 1000).toTimeString().slice(0, 8);
export const moment = (timeNs) => (timeNs ? new Date(seconds(timeNs) * 1000).toLocaleString("sv") : "–");
export const isFraction = (quantity) => typeof quantity === "string";
export const isTrailing = (order) => order.status === "untriggered" && Boolean(order.trail ?? order.trail_percent);

const spaced = (name) => name.replaceAll("_", " ");

export const stateOf = ({ status, reason }) => capital(status) + (reason ? ` (${spaced(reason)})` : "");

export function kindOf(order) {
  const trail = order.trail ?? (order.trail_percent && `${order.trail_percent}%`);
  return [
    order.role && capital(spaced(order.role)),
    order.stop_price ? `Stop ${order.stop_price}` : !trail && (order.price ? "Limit" : "Market"),
    trail && `trails ${trail}`,
    order.status === "held" && "held",
    order.expire_ns ? `until ${moment(order.expire_ns)}` : order.tif.toUpperCase(),
    order.post_only && "post",
    order.reduce_only && "reduce",
    order.display && `shows ${amount(order.display)}`,
  ].filter(Boolean).join(" · ");
}

// Of two quantities, with no rounding.
export function sum(one, other) {
  if (!isFraction(one)) return one + other;
  const places = Math.max(1, decimals(one), decimals(other));
  const scaled = (text) => BigInt(text.replace(".", "") + "0".repeat(places - decimals(text)));
  const digits = String(scaled(one) + scaled(other)).padStart(places + 1, "0");
  return `${digits.slice(0, -places)}.${digits.slice(-places)}`;
}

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

// What is not a number is refused here: as NaN it would be sent as null, or "not given".
// A fraction stays text, so that the venue reads just what was typed.
export function quantity(text, what, lot) {
  text = text.trim();
  if (isFraction(lot)) {
    if (!/^(\d+\.?\d*|\.\d+)$/.test(text)) throw new Error(`${what} must be a number such as ${lot}, with no comma`);
    return text;
  }
  if (!/^(\d+(\.0{1,2})?|[1-9]\d{0,2}(,\d{3})+)$/.test(text)) throw new Error(`${what} must be a whole number`);
  if (COMMA_IS_DECIMAL && /^\d+,\d+$/.test(text)) {
    throw new Error(`${what} ${text} can be read in two ways: write it with no comma`);
  }
  return Number(text.replaceAll(",", ""));
}
