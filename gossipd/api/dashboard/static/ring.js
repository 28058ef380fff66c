// The nodes on a ring, and a slow replay of the hops that they recorded.

import { byId, count, show, size, svg } from "./elements.js";

// In pixels. A narrow ring has its labels above and below the nodes, where a wide one has them beside.
const HEIGHT = 420;
const RADIUS = 150;
const WIDE_FROM = 520;
const LABEL_WIDTH = { wide: 130, narrow: 96 };
const LETTER_WIDTH = 8.5;
const MOST_LABELS = { wide: 24, narrow: 10 };
const HOP_MS = 550; // as in style.css
const REPLAY_MS = 8000; // at most
const listed = new Intl.ListFormat("en-GB");

let places = new Map();
let nodeRadius = 0;
let width = 0;
let shape = "wide";
let marks = new Map(); // by id: the class and the note of a node in the trace shown
let members = [];

export function drawRing(everyone) {
  members = everyone.filter((member) => member.role === "node" && member.state !== "left");
  const same = members.length === places.size && members.every((member) => places.has(member.id));
  if (!same || width !== byId("ring").clientWidth) layOut();
  show("nodes", ...members.map(drawNode));
}

function layOut() {
  clear();
  width = byId("ring").clientWidth;
  shape = width < WIDE_FROM ? "narrow" : "wide";
  byId("ring").setAttribute("viewBox", `${-width / 2} ${-HEIGHT / 2} ${width} ${HEIGHT}`);
  const margin = shape === "wide" ? LABEL_WIDTH.wide + 27 : LABEL_WIDTH.narrow / 2;
  const across = Math.min(RADIUS, width / 2 - margin);
  nodeRadius = Math.min(19, (2.2 * across) / members.length);
  const placeAt = (angle) => ({ x: across * Math.sin(angle), y: -RADIUS * Math.cos(angle) });
  places = new Map(members.map(({ id }, index) => [id, placeAt((2 * Math.PI * index) / members.length)]));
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

function drawNode({ id, name, state, zone }) {
  const { x, y } = places.get(id);
  const { kind = "", badge = "", note = "" } = marks.get(id) ?? {};
  const node = svg("g", { class: `node ${state} ${kind}`, transform: `translate(${x} ${y})` });
  const title = `${name}${zone ? ` in ${zone}` : ""}: ${state}`;
  node.append(svg("title", {}, title), svg("circle", { r: nodeRadius }));
  if (members.length > MOST_LABELS[shape]) return node;
  const label = shortened(name, Math.floor(LABEL_WIDTH[shape] / LETTER_WIDTH));
  const side = shape === "narrow" || Math.abs(x) < 1 ? "middle" : x > 0 ? "start" : "end";
  const at = { x: side === "middle" ? 0 : Math.sign(x) * (nodeRadius + 8), "text-anchor": side };
  const stacked = y < -1 ? -nodeRadius - 22 : nodeRadius + 15;
  const top = side === "middle" ? stacked : (y * (nodeRadius + 9)) / RADIUS / 2 - 3;
  node.append(
    svg("text", { class: "badge", y: 5 }, badge),
    svg("text", { class: "name", ...at, y: top }, label),
    svg("text", { class: "delay", ...at, y: top + 15 }, note || (state === "alive" ? "" : state)),
  );
  return node;
}

// The end is kept, because names tend to differ there.
function shortened(name, most) {
  const letters = [...name];
  if (letters.length <= most) return name;
  return [...letters.slice(0, most - 5), "…", ...letters.slice(-4)].join("");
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
