// The page is an ordinary user of the routes and the WebSocket in docs/http.md.

const RETRY_MS = [250, 500, 1000, 2000];
const PATIENCE_MS = 15000;

// A header holds bytes, and the venue reads them as UTF-8.
const headerText = (text) => String.fromCharCode(...new TextEncoder().encode(text));

export async function call(method, path, { login, body } = {}) {
  const headers = {};
  if (login) headers["X-Account"] = headerText(login.account);
  if (login?.token) headers.Authorization = `Bearer ${headerText(login.token)}`;
  if (body) headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    response = await fetch(`v1/${path}`, { method, headers, signal, body: JSON.stringify(body) });
    answer = await response.json();
  } catch {
    const doubt = method === "GET" ? "" : ": it may have been applied, so check the order history";
    throw new Error(`no answer from the venue${doubt}`);
  }
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

// One request on a socket of its own, sent again after each break. Nothing from an earlier
// request can arrive after `ask`, as that socket is gone.
export class Stream {
  #socket;
  #timer;
  #failures = 0;

  constructor(onMessage, onBreak = () => {}) {
    this.onMessage = onMessage;
    this.onBreak = onBreak;
  }

  ask(request) {
    this.stop();
    const url = new URL("v1/ws", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    socket.onopen = () => socket.send(JSON.stringify(request));
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.type === "error") socket.close();
      else this.#failures = 0;
      this.onMessage(message);
    };
    socket.onclose = () => {
      const wait = RETRY_MS[this.#failures++] ?? RETRY_MS.at(-1);
      this.#timer = setTimeout(() => this.ask(request), wait);
      this.onBreak();
    };
  }

  stop() {
    clearTimeout(this.#timer);
    const socket = this.#socket;
    if (!socket) return;
    socket.onmessage = socket.onclose = null;
    // A browser logs an error for a socket that is closed before it opens.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  }
}
