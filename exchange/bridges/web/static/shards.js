// Each shard's rate, latency and ring fill.

import { call } from "./api.js";
import { $, cells, element, fill, list, show } from "./dom.js";
import { count, latency } from "./format.js";

const RINGS = ["commands", "reports", "events"];

function createRow() {
  const rings = RINGS.map(() => element("span", "ring"));
  return element("tr", "", ...cells("td", 5), element("td", "", ...rings));
}

// Returns a function that reads the venue's status and shows it.
export function createShards() {
  let before = { shards: [], at: 0 };
  return async () => {
    const { shards, connections } = await call("GET", "status");
    const at = performance.now();
    list($("#shards tbody"), shards, createRow, (row, shard) => {
      const done = shard.messages - before.shards[shard.shard]?.messages;
      const rate = done >= 0 ? count((done * 1000) / (at - before.at)) : "–";
      const times = [shard.p50_us, shard.p99_us].map(latency);
      fill(row, [String(shard.shard), rate, count(shard.resting), ...times]);
      RINGS.forEach((name, place) => {
        const [ring, percent] = [row.lastChild.children[place], shard.ring_fill[name] * 100];
        ring.style.setProperty("--part", `${percent}%`);
        ring.title = `${name}: ${percent.toFixed(1)}%`;
      });
    });
    show($("#connections"), `${count(connections)} connected`);
    before = { shards, at };
  };
}
