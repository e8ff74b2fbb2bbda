// Holds what is known of the chosen symbol, and joins the panels to the venue.

import { createAccount } from "./account.js";
import { call, Stream } from "./api.js";
import { createBlotter } from "./blotter.js";
import { createBook } from "./book.js";
import { Candles } from "./candles.js";
import { createChart } from "./chart.js";
import { $, painter, show } from "./dom.js";
import { amount, decimals } from "./format.js";
import { createHistory } from "./history.js";
import { createMarkets } from "./markets.js";
import { createShards } from "./shards.js";
import { createTape, TAPE_ROWS } from "./tape.js";
import { createTicket } from "./ticket.js";

const POLL_MS = 1000;
const FEED = { op: "subscribe", channels: ["trades", "depth", "status"], history: TAPE_ROWS, interval_ms: 100, resets: true };

const blank = () => ({ tape: [], bids: [], asks: [], status: null });
const view = {
  instruments: new Map(),
  instrument: null,
  places: 2,
  candles: new Candles(() => chart()),
  ...blank(),
  ownOrders: () =>
    account.orders.filter((each) => each.symbol === view.instrument?.symbol && isInBook(each)),
};
const isInBook = ({ status, tif }) => ["open", "partial"].includes(status) && !["opg", "cls"].includes(tif);
const link = { feed: false, venue: false, listed: "", mustList: true };

const account = createAccount(() => [blotter, history, book, chart].forEach((draw) => draw()));
const blotter = createBlotter(view, account);
const history = createHistory(account);
const ticket = createTicket(view, account);
const book = createBook(view, ticket.setPrice);
const chart = createChart(view);
const tape = createTape(view);
const markets = createMarkets((symbol) => (location.hash = symbol));
const readStatus = createShards();
const header = painter(drawHeader);
const feed = new Stream(onEvent, () => setLink({ feed: false, mustList: true }));

function onEvent(event) {
  if (event.type === "subscribed") {
    clear(); // the history comes again
    setLink({ feed: true });
  } else if (event.type === "reset" || (event.type === "gap" && event.missed === null)) {
    show($("#last-fill"), "");
    account.revalue();
    follow();
  } else if (event.type === "bar") {
    view.candles.refresh();
  } else if (event.type === "trade" || event.type === "gap") {
    if (view.tape.unshift(event) > TAPE_ROWS) view.tape.pop();
    tape();
    header();
  } else if (event.type === "depth") {
    Object.assign(view, { bids: event.bids, asks: event.asks });
    book();
  } else if (event.type === "status") {
    view.status = event;
    header();
  }
}

function clear() {
  Object.assign(view, blank());
  view.candles.show(view.instrument.symbol);
  for (const draw of [book, tape, header]) draw();
}

function drawHeader() {
  const { instrument, status } = view;
  const last = view.tape.find((event) => event.type === "trade");
  document.title = `${instrument.symbol} ${last?.price ?? ""} · exchange`;
  show($("#symbol"), instrument.symbol);
  show($("#last"), last?.price ?? "–", `last ${last?.side ?? ""}`);
  show($("#phase"), status?.phase ?? "", `badge ${status?.phase ?? ""}`);
  $("#auction").hidden = !status?.indicative_price;
  if (status?.indicative_price) {
    const excess = Number(status.imbalance) ? `, ${amount(status.imbalance)} more to ${status.imbalance_side}` : "";
    show($("#indicative"), `${amount(status.paired)} @ ${status.indicative_price}${excess}`);
  }
}

function setLink(changes) {
  const isLive = Object.assign(link, changes).feed && link.venue;
  show($("#link"), isLive ? "Live" : "Reconnecting", isLive ? "link live" : "link");
  document.body.classList.toggle("offline", !isLive);
}

function follow() {
  feed.ask({ ...FEED, symbols: [view.instrument.symbol] });
}

function choose() {
  const named = location.hash.slice(1).toUpperCase().replaceAll("%2F", "/").replaceAll("%3A", ":");
  const [first] = view.instruments.values();
  const instrument = view.instruments.get(named) ?? first;
  if (instrument === view.instrument) return;
  Object.assign(view, { instrument, places: decimals(instrument.tick) });
  clear();
  ticket.reset();
  markets.mark(instrument.symbol);
  follow();
}

// The venue that answers after a break may be another one, with other symbols.
async function readInstruments() {
  const { instruments } = await call("GET", "instruments");
  link.mustList = false;
  if (JSON.stringify(instruments) === link.listed) return;
  link.listed = JSON.stringify(instruments);
  view.instruments = new Map(instruments.map((each) => [each.symbol, each]));
  markets.list([...view.instruments.keys()]);
  choose();
}

async function poll() {
  try {
    if (link.mustList) await readInstruments();
    if (!document.hidden) {
      await readStatus();
      setLink({ venue: true });
      if (account.followsPrices()) account.revalue();
    }
  } catch {
    setLink({ venue: false });
  }
  setTimeout(poll, POLL_MS);
}

onhashchange = () => view.instrument && choose();
account.connect();
poll();
