// Asks for the cluster once a second, for as long as the page is in view.

import { byId, count, html, show, size, sum } from "./elements.js";
import { drawRing, replay } from "./ring.js";
import { drawTraffic } from "./traffic.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = { GET: 10_000, POST: 30_000 };
const MOST_NAMES = 4;
const byName = new Intl.Collator("en", { numeric: true });

let fastPath = false;

class Unauthorized extends Error {}

async function call(method, path) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`v1/dashboard/${path}`, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS[method]),
  }).catch(() => {
    throw new Error("This member does not answer. The page keeps trying.");
  });
  if (response.status === 401) throw new Unauthorized(token ? "That token is wrong." : "");
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

function report(problem) {
  show("problem", problem);
  byId("problem").hidden = !problem;
  document.body.classList.toggle("stale", Boolean(problem));
}

function askForToken(needed) {
  byId("login").hidden = !needed;
  document.querySelector("main").hidden = needed;
  if (needed) byId("token").focus();
}

async function refresh() {
  try {
    if (!document.hidden) {
      draw(await call("GET", "cluster"));
      askForToken(false);
      report("");
    }
  } catch (error) {
    report(error.message);
    if (error instanceof Unauthorized) {
      sessionStorage.removeItem("token");
      askForToken(true);
      return;
    }
  }
  setTimeout(refresh, REFRESH_MS);
}

function draw(cluster) {
  cluster.members.sort((a, b) => compareZones(a, b) || byName.compare(a.name, b.name));
  const nodes = cluster.members.filter((each) => each.role === "node" && each.state !== "left");
  const alive = nodes.filter((node) => node.state === "alive");
  const figures = nodes.map((node) => node.figures).filter(Boolean);
  const versions = new Set(figures.map((each) => each.state_hash)).size;
  const keys = Math.max(0, ...figures.map((each) => each.keys));
  const aside = (text) => html("small", {}, text);

  const sealing = cluster.sealed ? "sealed" : "not sealed";
  show("viewpoint", `cluster ${cluster.cluster} · ${sealing} · seen from ${cluster.name}`);
  show("problems", ...cluster.problems.map(problemItem));
  byId("problems").hidden = !cluster.problems.length;
  show("alive", `${alive.length}`, aside(`of ${nodes.length}`));
  show("coordinator", cluster.coordinator ?? "none");
  show("round", cluster.round.toLocaleString("en"), aside(`${cluster.round_ms} ms each`));
  fastPath = cluster.fast_path;
  show("protocol", cluster.protocol, aside(fastPath ? "sends at once" : "by rounds"));
  const agreement = ["no node", "the same"][versions] ?? `${versions} versions`;
  show("agreement", agreement, aside(`on ${count(figures.length, "node")}`));
  show("key-count", keys > cluster.keys.length ? `${cluster.keys.length} of ${count(keys, "key")}` : "");
  show("members", ...memberRows(cluster.members));
  const none = html("tr", {}, html("td", { colspan: 3, class: "note" }, "None yet."));
  show("keys", ...(cluster.keys.length ? cluster.keys.map(keyRow) : [none]));
  offerOrigins(alive);
  drawRing(cluster.members);
  drawTraffic(cluster);
}

function problemItem({ code, message, members }) {
  const who = members.length > MOST_NAMES ? count(members.length, "member") : members.join(", ");
  const reporters = html("small", {}, `reported by ${who}`);
  return html("li", {}, html("code", {}, code), reporters, html("p", {}, message));
}

const cell = (text, kind = "") => html("td", { class: kind, title: text }, text);

const compareZones = (a, b) => byName.compare(a.zone ?? "", b.zone ?? "");

// The members come sorted by zone. If any has a zone, each zone gets a heading.
function memberRows(members) {
  if (!members.some((each) => each.zone)) return members.map(memberRow);
  return [...new Set(members.map((each) => each.zone))].flatMap((zone) => {
    const own = members.filter((each) => each.zone === zone);
    const title = `${zone ?? "No zone"} · ${count(own.length, "member")}`;
    const heading = html("th", { colspan: 5, scope: "rowgroup" }, title);
    return [html("tr", { class: "zone" }, heading), ...own.map(memberRow)];
  });
}

function memberRow({ name, state, role, address, figures }) {
  return html(
    "tr",
    {},
    cell(name),
    cell(state, `state ${state}`),
    cell(address, "code"),
    cell(figures && role === "node" ? figures.keys.toLocaleString("en") : "–", "number"),
    cell(figures ? size(sum(Object.values(figures.bytes))) : "–", "number"),
  );
}

const keyRow = ({ key, value, bytes }) =>
  html("tr", {}, cell(key, "code"), cell(value, "code"), cell(size(bytes), "number"));

function offerOrigins(nodes) {
  const chosen = byId("origin").value;
  const options = nodes.map((node) => html("option", { value: node.id }, `from ${node.name}`));
  show("origin", html("option", { value: "" }, "from any node"), ...options);
  const kept = nodes.some((node) => node.id === chosen) ? chosen : "";
  if (byId("origin").value !== kept) byId("origin").value = kept;
}

byId("publish").addEventListener("click", async () => {
  const origin = byId("origin").value;
  byId("publish").disabled = true;
  show("outcome", "Spreading…");
  try {
    const trace = await call("POST", origin ? `trace?from=${origin}` : "trace");
    show("outcome", await replay(trace, !fastPath));
  } catch (error) {
    show("outcome", error.message);
  }
  byId("publish").disabled = false;
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // No token has such characters, and a header could not carry them.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?"));
  byId("token").value = "";
  byId("login").hidden = true;
  refresh();
});

refresh();
