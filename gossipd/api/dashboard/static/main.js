// Asks for the cluster once a second, for as long as the page is in view.

import { Unauthorized, call } from "./calls.js";
import { aside, byId, claim, count, enable, html, show } from "./elements.js";
import { refreshKeys } from "./keys.js";
import { drawMembers } from "./members.js";
import { drawRing, replay } from "./ring.js";
import { drawTraffic } from "./traffic.js";
import { refreshViewer } from "./viewer.js";

const REFRESH_MS = 1000;
const MOST_NAMES = 4;
const byName = new Intl.Collator("en", { numeric: true });

let fastPath = false;

function report(problem) {
  show("problem", problem);
  byId("problem").hidden = !problem;
  document.body.classList.toggle("stale", Boolean(problem));
}

function askForToken(needed) {
  byId("login").hidden = !needed;
  document.querySelector("main").hidden = needed;
  if (!needed) return;
  byId("viewer").close();
  byId("token").focus();
}

async function refresh() {
  try {
    if (!document.hidden) {
      const cluster = await (await call("GET", "cluster")).json();
      askForToken(false); // first, because the pictures are drawn to fit what is in view
      draw(cluster);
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
  show("key-count", count(Math.max(0, ...figures.map((each) => each.keys)), "key"));
  offerOrigins(alive);
  drawMembers(cluster.members);
  drawRing(cluster.members);
  drawTraffic(cluster.traffic, figures);
  refreshKeys(cluster);
  refreshViewer();
}

function problemItem({ code, message, members }) {
  const who = members.length > MOST_NAMES ? count(members.length, "member") : members.join(", ");
  const reporters = aside(`reported by ${who}`);
  return html("li", {}, html("code", {}, code), reporters, html("p", {}, message));
}

const compareZones = (a, b) => byName.compare(a.zone ?? "", b.zone ?? "");

function offerOrigins(nodes) {
  const chosen = byId("origin").value;
  const options = nodes.map((node) => html("option", { value: node.id }, `from ${node.name}`));
  show("origin", html("option", { value: "" }, "from any node"), ...options);
  const kept = nodes.some((node) => node.id === chosen) ? chosen : "";
  if (byId("origin").value !== kept) byId("origin").value = kept;
}

byId("publish").addEventListener("click", async () => {
  const from = byId("origin").value;
  if (!claim("publish")) return;
  show("outcome", "Spreading…");
  try {
    const trace = await (await call("POST", "trace", from ? { from } : {})).json();
    show("outcome", await replay(trace, !fastPath));
  } catch (error) {
    show("outcome", error.message);
  }
  enable("publish", true);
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
