// Who is logged in, and their orders, positions and balance. A report only says when to read them
// again, so what is shown is always the venue's own answer.

import { call, Stream } from "./api.js";
import { $, show, throttled } from "./dom.js";
import { amount, capital, isTrailing } from "./format.js";

const ORDERS_SHOWN = 200;
const REFRESH_MS = 250;

export function createAccount(onChange) {
  const dialog = $("#login");
  const form = $("form", dialog);
  // The token lasts as long as this tab, and no longer.
  let login = JSON.parse(sessionStorage.getItem("login-1")) ?? { account: "default", token: "" };
  let loggedIn = false;
  let ordersAreStale = true;

  const reread = throttled(async () => {
    const asked = login;
    const wantsOrders = ordersAreStale || account.orders.some(isTrailing); // it moves with no report
    if (!loggedIn) return;
    ordersAreStale = false;
    try {
      const answers = await Promise.all([
        call("GET", "positions", { login }),
        call("GET", "balance", { login }).then((balance) => ({ balance })),
        wantsOrders && call("GET", `orders?limit=${ORDERS_SHOWN}`, { login }),
      ]);
      if (asked === login) onChange(Object.assign(account, ...answers));
    } catch {
      ordersAreStale = true;
      reread();
    }
  }, REFRESH_MS);

  function refresh() {
    ordersAreStale = true;
    reread();
  }

  const reports = new Stream(({ type, report, error }) => {
    if (type === "logged_in") {
      loggedIn = true;
      sessionStorage.setItem("login-1", JSON.stringify(login));
      show($("#account"), login.account);
      if (dialog.dataset.trying) dialog.close();
    } else if (type === "error") {
      if (["bad_login", "bad_request", "too_many_accounts"].includes(error.reason)) {
        reports.stop();
        forget();
      }
      if (dialog.dataset.trying) show($("output", dialog), capital(error.message));
    } else if (report.type === "fill") {
      const verb = report.side === "buy" ? "Bought" : "Sold";
      show($("#last-fill"), `${verb} ${amount(report.quantity)} ${report.symbol} @ ${report.price}`);
    }
    refresh();
  });

  function forget() {
    loggedIn = false;
    sessionStorage.removeItem("login-1");
    show($("#account"), "Log in");
    show($("#last-fill"), "");
    onChange(Object.assign(account, { orders: [], total: 0, positions: [], balance: null }));
  }

  function openDialog() {
    delete dialog.dataset.trying;
    form.elements.account.value = login.account;
    form.elements.token.value = "";
    show($("output", dialog), "");
    dialog.showModal();
  }

  const account = {
    orders: [],
    total: 0,
    positions: [],
    balance: null,
    name: () => (loggedIn ? login.account : null),
    read: (path) => call("GET", path, { login }),
    followsPrices: () => account.positions.length > 0 || account.orders.some(isTrailing),
    connect: () => reports.ask({ op: "login", ...login, missed_reports: false }),
    // Others' trades move the unrealised profit, and send this account no report.
    revalue: reread,
    call(method, path, body) {
      if (loggedIn) return call(method, path, { login, body }).finally(refresh);
      openDialog();
      throw new Error("log in to trade");
    },
  };

  $("#account").onclick = openDialog;
  $("[type=button]", dialog).onclick = () => dialog.close();
  form.onsubmit = (event) => {
    event.preventDefault();
    login = { account: form.elements.account.value.trim(), token: form.elements.token.value.trim() };
    dialog.dataset.trying = "yes";
    forget();
    account.connect();
  };
  return account;
}
