// The table of members, with their zones and tags.

import { count, html, show, size } from "./elements.js";

// The members come sorted by zone. If any has a zone, each zone gets a heading.
export function drawMembers(members) {
  const zones = [...new Set(members.map((each) => each.zone))];
  const rows = zones.flatMap((zone) => {
    const own = members.filter((each) => each.zone === zone);
    const title = `${zone ? `Zone ${zone}` : "No zone"} · ${count(own.length, "member")}`;
    const heading = html("tr", { class: "zone" }, html("th", { colspan: 5, scope: "rowgroup" }, title));
    return [...(zones.some(Boolean) ? [heading] : []), ...own.flatMap((each) => [memberRow(each), ...tagRows(each)])];
  });
  show("members", ...rows);
}

function memberRow({ name, state, role, address, figures, sent_for_updates }) {
  return html(
    "tr",
    {},
    html("td", { class: "name" }, name),
    html("td", { class: `state ${state}` }, state),
    html("td", { class: "code" }, address),
    number("Keys", figures && role === "node" && figures.keys.toLocaleString("en")),
    number("Sent for updates", figures && size(sent_for_updates)),
  );
}

function tagRows({ name, tags }) {
  const items = Object.entries(tags).map(([key, value]) => html("li", {}, `${key}=${value}`));
  const list = html("ul", { "aria-label": `Tags of ${name}` }, ...items);
  return items.length ? [html("tr", { class: "tags" }, html("td", { colspan: 5 }, list))] : [];
}

const number = (label, text) =>
  html("td", { class: text ? "number" : "number unknown", "data-label": label }, text || "–");
