// Idle traffic and the cost of updates, each apart, with a bar for each survey of the last minute.

import { aside, byId, html, show, size, sum, svg } from "./elements.js";

const PLOT = { left: 62, top: 8, bottom: 208 }; // in pixels

export function drawTraffic(traffic, figures) {
  const [idle, updates] = [traffic.idle, traffic.updates].map((kinds) => sum(Object.values(kinds)));
  const rate = [`${size(idle / traffic.member_seconds)}/s`, aside("sent by each node")];
  show("idle", ...(traffic.member_seconds ? rate : ["measuring…"]));
  show("cost", ...(traffic.delivered ? cost(updates, traffic.delivered) : noCost(updates, figures)));
  show("kinds", ...Object.keys(traffic.idle).map((kind) => kindRow(kind, traffic)));
  drawChart(traffic);
}

function cost(sent, delivered) {
  const ratio = (sent / delivered).toLocaleString("en", { maximumSignificantDigits: 3 });
  const totals = `${size(sent)} sent, ${size(delivered)} delivered`;
  return [`${ratio} bytes sent`, aside("for each byte delivered"), aside(totals)];
}

// Of the totals since a member's start, only these two are free of idle traffic.
function noCost(sent, figures) {
  if (sent) return [`${size(sent)} sent`, aside("with no data delivered, as for deletes or repair")];
  const delivered = sum(figures.map((each) => each.floor_bytes));
  const data = sum(figures.map((each) => each.bytes.payload));
  const earlier = `Earlier, these nodes sent ${size(data)} of data to deliver ${size(delivered)}.`;
  return ["no update seen", aside(`${delivered ? earlier : ""} Publish one to see its full cost.`)];
}

function kindRow(kind, { idle, updates }) {
  const cells = [idle, updates].map((bytes) => html("td", { class: "number" }, size(bytes[kind])));
  return html("tr", {}, html("td", {}, kind), ...cells);
}

function drawChart({ steps, window_s }) {
  const right = byId("chart").clientWidth;
  const rates = steps.map((step) => Math.max(step.idle + step.updates, step.delivered) / step.seconds);
  const peak = Math.max(1000, ...rates);
  const decade = 10 ** Math.floor(Math.log10(peak));
  const ceiling = decade * [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= peak);
  const y = (rate) => PLOT.bottom - (rate / ceiling) * (PLOT.bottom - PLOT.top);
  const x = (ago_s) => right - Math.min(1, ago_s / window_s) * (right - PLOT.left);

  const grid = [0, ceiling / 2, ceiling].flatMap((rate) => [
    svg("path", { class: "grid", d: `M${PLOT.left} ${y(rate)}H${right}` }),
    svg("text", { x: PLOT.left - 8, y: y(rate) + 4, "text-anchor": "end" }, `${size(rate)}/s`),
  ]);
  const bars = steps.flatMap(({ ago_s, seconds, idle, updates, delivered }) => {
    const left = x(ago_s + seconds);
    const width = 0.8 * (x(ago_s) - left);
    const [low, high] = [y(idle / seconds), y((idle + updates) / seconds)];
    const line = svg("path", { class: "delivered", d: `M${left} ${y(delivered / seconds)}H${x(ago_s)}` });
    return [
      svg("rect", { class: "idle", x: left, width, y: low, height: PLOT.bottom - low }),
      svg("rect", { class: "updates", x: left, width, y: high, height: low - high }),
      ...(delivered ? [line] : []),
    ];
  });
  show(
    "chart",
    ...grid,
    ...bars,
    svg("text", { x: PLOT.left, y: PLOT.bottom + 18 }, "a minute ago"),
    svg("text", { x: right, y: PLOT.bottom + 18, "text-anchor": "end" }, "now"),
  );
}
