// The nodes on a ring, and a slow replay of the hops that they recorded.

import { byId, count, show, size, svg } from "./elements.js";

const RADIUS = 142;
const MOST_LABELS = 24;
const LABEL_LETTERS = 18;
const HOP_MS = 550; // as in style.css
const REPLAY_MS = 8000; // at most
const listed = new Intl.ListFormat("en-GB");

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

// `byRounds`: the cluster's protocol waits for rounds, so they explain the times.
export async function replay({ origin, hops, missed, bytes }, byRounds) {
  clear();
  const mine = marks;
  const mark = (id, kind, badge, note) => {
    mine.set(id, { kind, badge, note });
    show("nodes", ...members.map(drawNode));
  };
  mark(origin, "origin", "0", "published");
  const waves = wavesOf(hops);
  const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
  for (const wave of waves) {
    if (marks !== mine) break; // the members changed, and the ring with them
    byId("hops").append(...wave.flatMap(drawHop));
    const pause = still ? 0 : Math.min(HOP_MS, REPLAY_MS / waves.length);
    await new Promise((resolve) => setTimeout(resolve, pause));
    for (const each of wave) mark(each.to, "reached", `${each.hop ?? "?"}`, noteOf(each, byRounds));
  }
  for (const id of missed) mark(id, "missed", "?", "not seen to arrive");
  return describe(hops, missed, bytes, byRounds);
}

// Hops at the same distance from the origin are shown together, and those at an unknown one last.
function wavesOf(hops) {
  const distances = [...new Set(hops.map((each) => each.hop))];
  distances.sort((a, b) => (a ?? Infinity) - (b ?? Infinity));
  return distances.map((distance) => hops.filter((each) => each.hop === distance));
}

function describe(hops, missed, bytes, byRounds) {
  if (!hops.length && !missed.length) return "Published. There is no other node to reach.";
  const others = count(hops.length + missed.length, "other node");
  const reached = `${size(bytes)} reached ${hops.length} of ${others}`;
  if (!hops.length) return `${reached}.`;
  const most = (field) => Math.max(1, ...hops.map((each) => each[field]));
  const atLeast = hops.some((each) => each.hop === null) ? "at least " : "";
  const took = [
    atLeast + count(most("hop"), "hop"),
    byRounds && count(most("round"), "round"),
    delayOf(hops.at(-1).ms),
  ];
  return `${reached} in ${listed.format(took.filter(Boolean))}. Numbers are hops.`;
}

const noteOf = ({ round, ms }, byRounds) =>
  [byRounds && `round ${round}`, delayOf(ms)].filter(Boolean).join(" · ");

// In lockstep the members share no clock, so there is no time to show.
const delayOf = (ms) => (ms === null ? "" : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`);

function placeAt(share) {
  const angle = 2 * Math.PI * share;
  return { x: RADIUS * Math.sin(angle), y: -RADIUS * Math.cos(angle) };
}

function drawNode({ id, name, state, zone }) {
  const { x, y } = places.get(id);
  const { kind = "", badge = "", note = "" } = marks.get(id) ?? {};
  const node = svg("g", { class: `node ${state} ${kind}`, transform: `translate(${x} ${y})` });
  const title = `${name}${zone ? ` in ${zone}` : ""}: ${state}`;
  node.append(svg("title", {}, title), svg("circle", { r: nodeRadius }));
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
