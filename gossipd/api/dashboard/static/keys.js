// Finds keys by their prefix, a page at a time.

import { call } from "./calls.js";
import { byId, claim, count, enable, html, show, size } from "./elements.js";
import { view } from "./viewer.js";

let starts = [""]; // for each page up to the one in view, the key that it comes after
let shown = [];
let firstPage = { keys: [], more: false }; // of all keys, which comes with each survey
let hashes = ""; // of the nodes' keys, when the page in view was asked for
let latest = 0; // numbers the requests, so that a slow answer cannot replace a newer one
let waiting = false;

export function refreshKeys({ keys, more_keys, members }) {
  firstPage = { keys, more: more_keys };
  const now = members.map((member) => member.figures?.state_hash).join();
  if (isFirstPage() || (now !== hashes && !waiting)) {
    hashes = now;
    load();
  }
}

const isFirstPage = () => !byId("prefix").value && starts.length === 1;

async function load() {
  const mine = ++latest;
  const query = { prefix: byId("prefix").value, after: starts.at(-1) };
  let page = firstPage;
  waiting = true;
  try {
    if (!isFirstPage()) page = await (await call("GET", "keys", query)).json();
  } catch (error) {
    page = { keys: [], more: false, problem: error.message };
    hashes = ""; // try again with the next survey
  }
  if (mine !== latest) return;
  waiting = false;
  draw(page, query);
}

function draw({ keys, more, problem }, { prefix, after }) {
  shown = keys;
  show("keys", ...keys.map(keyRow));
  byId("key-table").hidden = !keys.length;
  const none = after ? "No more keys." : prefix ? "No key starts with that." : "No keys yet.";
  const paged = more || Boolean(after);
  const some = `${paged ? `Page ${starts.length}: ` : ""}${count(keys.length, "key")}`;
  show("found", problem ?? (keys.length ? some : none));
  byId("previous").hidden = byId("next").hidden = !paged;
  enable("previous", Boolean(after));
  enable("next", more);
}

function keyRow({ key, value, bytes, binary }) {
  const remark = bytes === null ? "open to see" : bytes === 0 ? "empty" : binary && "binary";
  return html(
    "tr",
    {},
    html("td", { class: "code" }, html("button", { "aria-haspopup": "dialog" }, key)),
    html("td", { class: remark ? "note" : "code preview" }, remark || value),
    html("td", { class: "number" }, bytes === null ? "–" : size(bytes)),
  );
}

function turnTo(pages) {
  starts = pages;
  enable("previous", false);
  enable("next", false);
  load();
}

byId("search").addEventListener("submit", (event) => event.preventDefault());
byId("prefix").addEventListener("input", () => turnTo([""]));
byId("previous").addEventListener("click", () => claim("previous") && turnTo(starts.slice(0, -1)));
byId("next").addEventListener("click", () => claim("next") && turnTo([...starts, shown.at(-1).key]));
byId("keys").addEventListener("click", ({ target }) => {
  if (target.matches("button")) view(target.textContent);
});
