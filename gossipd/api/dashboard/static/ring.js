// The nodes on a ring, and a slow replay of the hops that they recorded.

import { byId, count, show, size, svg } from "./elements.js";

const RADIUS = 142;
const MOST_LABELS = 24;
const LABEL_LETTERS = 18;
const HOP_MS = 550; // as in style.css
const REPLAY_MS = 8000; // at most

let places = new Map();
let nodeRadius = 0;
let marks = new Map(); // by id: the class and the note of a node in the trace shown
let members = [];

export function drawRing(everyone) {
  members = everyone.filter((member) => member.role === "node" && member.state !== "left");
  if (members.length !== places.size || !members.every((member) => places.has(member.id))) {
    clear();
    nodeRadius = Math.min(19, (2.2 * RADIUS) / members.length);
    places = new Map(members.map((member, index) => [member.id, placeAt(index / members.length)]));
  }
  show("nodes", ...members.map(drawNode));
}

function clear() {
  marks = new Map();
  show("hops");
}

export async function replay({ origin, hops, missed, bytes }) {
  clear();
  const mine = marks;
  const mark = (id, kind, badge, note) => {
    mine.set(id, { kind, badge, note });
    show("nodes", ...members.map(drawNode));
  };
  mark(origin, "origin", "0", "published");
  const waves = wavesOf(origin, hops);
  const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
  for (const wave of waves) {
    if (marks !== mine) break; // the members changed, and the ring with them
    byId("hops").append(...wave.flatMap(drawHop));
    const pause = still ? 0 : Math.min(HOP_MS, REPLAY_MS / waves.length);
    await new Promise((resolve) => setTimeout(resolve, pause));
    for (const hop of wave) mark(hop.to, "reached", `${hop.round}`, delayOf(hop.ms));
  }
  for (const id of missed) mark(id, "missed", "?", "not seen to arrive");
  return describe(hops, missed, bytes);
}

// Hops that can be shown together: those of one round whose senders already have the update.
function wavesOf(origin, hops) {
  const waves = [];
  let waiting = [...hops];
  while (waiting.length) {
    const lacking = new Set(waiting.map((hop) => hop.to));
    const ready = waiting.filter((hop) => hop.from === origin || !lacking.has(hop.from));
    const round = Math.min(...ready.map((hop) => hop.round));
    const wave = ready.length ? ready.filter((hop) => hop.round === round) : waiting;
    waves.push(wave);
    waiting = waiting.filter((hop) => !wave.includes(hop));
  }
  return waves;
}

function describe(hops, missed, bytes) {
  if (!hops.length && !missed.length) return "Published. There is no other node to reach.";
  const others = count(hops.length + missed.length, "other node");
  const reached = `${size(bytes)} reached ${hops.length} of ${others}`;
  if (!hops.length) return `${reached}.`;
  const rounds = count(Math.max(...hops.map((hop) => hop.round)), "round");
  const delay = hops.at(-1).ms === null ? "" : `, ${delayOf(hops.at(-1).ms)}`;
  return `${reached} in ${rounds}${delay}. Numbers are rounds.`;
}

const delayOf = (ms) => (ms === null ? "" : `${Math.round(ms)} ms`);

function placeAt(share) {
  const angle = 2 * Math.PI * share;
  return { x: RADIUS * Math.sin(angle), y: -RADIUS * Math.cos(angle) };
}

function drawNode({ id, name, state }) {
  const { x, y } = places.get(id);
  const { kind = "", badge = "", note = "" } = marks.get(id) ?? {};
  const node = svg("g", { class: `node ${state} ${kind}`, transform: `translate(${x} ${y})` });
  node.append(svg("title", {}, `${name}: ${state}`), svg("circle", { r: nodeRadius }));
  if (members.length > MOST_LABELS) return node;
  const letters = [...name];
  const label = letters.length > LABEL_LETTERS ? `${letters.slice(0, LABEL_LETTERS).join("")}…` : name;
  const out = (nodeRadius + 9) / RADIUS;
  const side = Math.abs(x) < 1 ? "middle" : x > 0 ? "start" : "end";
  const at = { x: side === "middle" ? 0 : Math.sign(x) * (nodeRadius + 8), "text-anchor": side };
  const top = side === "middle" ? y * out + (y < 0 ? -13 : 6) : y * out * 0.5 - 3;
  node.append(
    svg("text", { class: "badge", y: 5 }, badge),
    svg("text", { class: "name", ...at, y: top }, label),
    svg("text", { class: "delay", ...at, y: top + 15 }, note || (state === "alive" ? "" : state)),
  );
  return node;
}

function drawHop(hop) {
  const [from, to] = [places.get(hop.from), places.get(hop.to)];
  if (!from || !to) return [];
  const bend = { x: (from.x + to.x) / 4, y: (from.y + to.y) / 4 };
  const rim = ({ x, y }) => {
    const share = (nodeRadius + 4) / Math.hypot(bend.x - x, bend.y - y);
    return `${x + (bend.x - x) * share} ${y + (bend.y - y) * share}`;
  };
  const d = `M${rim(from)}Q${bend.x} ${bend.y} ${rim(to)}`;
  return [svg("path", { class: "hop", d, pathLength: 1 })];
}
