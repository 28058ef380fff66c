// One key's value, kept current for as long as it is open.

import { call } from "./calls.js";
import { byId, claim, count, enable, show, size } from "./elements.js";

const READ_BYTES_PER_MS = 2000; // a node reads a whole value to show its start, so ask less often
const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60], ["second", 1]];

let viewed = { key: "", dueAt: 0 };

export function view(key) {
  viewed = { key, dueAt: 0 };
  show("viewed", key);
  drawRemark("Reading…");
  byId("viewer").showModal();
  refreshViewer();
}

export async function refreshViewer() {
  const mine = viewed;
  if (!byId("viewer").open || performance.now() < mine.dueAt) return;
  mine.dueAt = Infinity;
  let bytes = 0;
  try {
    const found = await (await call("GET", "key", { key: mine.key })).json();
    bytes = found.bytes ?? 0;
    if (mine === viewed) draw(found);
  } catch (error) {
    if (mine === viewed) drawRemark(error.message);
  }
  mine.dueAt = performance.now() + bytes / READ_BYTES_PER_MS;
}

function drawRemark(remark) {
  show("about");
  show("remark", remark);
  byId("value").hidden = byId("download").hidden = true;
}

function draw({ node, bytes, shown_bytes, binary, start, ttl_s }) {
  if (bytes === null) return drawRemark(`This key is gone from ${node}: it was deleted, or it expired.`);
  const life = ttl_s === null ? "does not expire" : `expires in ${duration(ttl_s)}`;
  const form = binary ? " of binary data, in hex" : bytes ? " of text" : "";
  show("about", `${count(bytes, "byte")}${form} · ${life} · read from ${node}`);
  const cut = shown_bytes < bytes ? `Only the first ${size(shown_bytes)} are shown.` : "";
  show("remark", bytes ? cut : "The value is empty.");
  show("value", start);
  show("download", `Download ${size(bytes)}`);
  byId("value").hidden = byId("download").hidden = !bytes;
}

function duration(seconds) {
  const [unit, length] = UNITS.find(([, each]) => seconds >= 2 * each) ?? UNITS.at(-1);
  return count(Math.round(seconds / length), unit);
}

byId("download").addEventListener("click", async () => {
  const { key } = viewed;
  if (!claim("download")) return;
  try {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(await (await call("GET", "download", { key })).blob());
    link.download = key.slice(-100);
    link.click();
    URL.revokeObjectURL(link.href);
  } catch (error) {
    show("remark", error.message);
    viewed.dueAt = performance.now() + 5000; // time to read it
  }
  enable("download", true);
});
