// Bytes by kind against the floor: a bar for each survey of the last minute, and the totals.

import { html, show, size, sum, svg } from "./elements.js";

const BARS = 60;
const PLOT = { left: 62, right: 600, top: 10, bottom: 248 };

const history = [];
let previous = null;

export function drawTraffic(cluster) {
  const answered = cluster.members.filter((member) => member.figures);
  const figures = new Map(answered.map((member) => [member.id, member.figures]));
  if (!figures.size || cluster.at_s === previous?.at_s) return;
  const kinds = Object.keys(answered[0].figures.bytes);
  if (previous && cluster.at_s > previous.at_s) {
    history.push(ratesSince(previous, figures, kinds, cluster.at_s));
    if (history.length > BARS) history.shift();
  }
  previous = { at_s: cluster.at_s, figures };
  drawChart(kinds);
  drawTotals([...figures.values()], kinds);
}

// Member by member, so that one that comes, goes or restarts makes no false spike.
function ratesSince(before, figures, kinds, at_s) {
  const rate = (read) =>
    sum(
      [...figures].map(([id, now]) => Math.max(0, read(now) - read(before.figures.get(id) ?? now))),
    ) / (at_s - before.at_s);
  return {
    bytes: kinds.map((kind) => rate((each) => each.bytes[kind] ?? 0)),
    floor: rate((each) => each.floor_bytes),
  };
}

function drawChart(kinds) {
  const peak = Math.max(1000, ...history.map((bar) => Math.max(sum(bar.bytes), bar.floor)));
  const decade = 10 ** Math.floor(Math.log10(peak));
  const ceiling = decade * [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= peak);
  const y = (bytes) => PLOT.bottom - (bytes / ceiling) * (PLOT.bottom - PLOT.top);
  const width = (PLOT.right - PLOT.left) / BARS;
  const x = (index) => PLOT.right - (history.length - index) * width;

  const grid = [0, ceiling / 2, ceiling].flatMap((bytes) => [
    svg("path", { class: "grid", d: `M${PLOT.left} ${y(bytes)}H${PLOT.right}` }),
    svg("text", { x: PLOT.left - 8, y: y(bytes) + 4, "text-anchor": "end" }, `${size(bytes)}/s`),
  ]);
  const bars = history.flatMap((bar, index) =>
    bar.bytes.map((bytes, layer) =>
      svg("rect", {
        class: `kind ${kinds[layer]}`,
        x: x(index) + 1,
        y: y(sum(bar.bytes.slice(0, layer + 1))),
        width: width - 2,
        height: PLOT.bottom - y(bytes),
      }),
    ),
  );
  const steps = history.map((bar, index) => `${index ? "L" : "M"}${x(index)} ${y(bar.floor)}h${width}`);
  show(
    "chart",
    ...grid,
    ...bars,
    svg("path", { class: "floor", d: steps.join("") }),
    svg("text", { x: PLOT.left, y: PLOT.bottom + 18 }, "a minute ago"),
    svg("text", { x: PLOT.right, y: PLOT.bottom + 18, "text-anchor": "end" }, "now"),
  );
}

function drawTotals(figures, kinds) {
  const totals = kinds.map((kind) => [kind, sum(figures.map((each) => each.bytes[kind] ?? 0))]);
  const floor = sum(figures.map((each) => each.floor_bytes));
  const all = sum(totals.map(([, bytes]) => bytes));
  const entries = [...totals, ["floor", floor]].map(([kind, bytes]) =>
    html("div", { class: `kind ${kind}` }, html("dt", {}, kind), html("dd", {}, size(bytes))),
  );
  show("kinds", ...entries);
  const times = html("strong", {}, `${(all / floor).toFixed(2)}×`);
  show("ratio", ...(floor ? [times, " the floor"] : ["no update yet"]));
}
