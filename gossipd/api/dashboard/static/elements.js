// Elements are only ever built here. A string child becomes a text node, so it is never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that a refresh keeps the reader's focus, selection and open menus.
export function show(id, ...children) {
  patchChildren(byId(id), filled(byId(id).cloneNode(false), {}, children));
}

function patchChildren(element, fresh) {
  const wanted = [...fresh.childNodes];
  while (element.childNodes.length > wanted.length) element.lastChild.remove();
  wanted.forEach((child, index) => {
    const present = element.childNodes[index];
    if (!present) element.append(child);
    else if (present.cloneNode(false).isEqualNode(child.cloneNode(false))) patchChildren(present, child);
    else present.replaceWith(child);
  });
}

// A button that is disabled outright would drop the keyboard's focus.
export const enable = (id, enabled) => byId(id).setAttribute("aria-disabled", !enabled);

// Disables a button for the work that it starts. False if it was disabled already.
export function claim(id) {
  const free = byId(id).getAttribute("aria-disabled") !== "true";
  enable(id, false);
  return free;
}

export const aside = (text) => html("small", {}, text);

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  // The factor makes 999,999 bytes "1 MB", as it rounds up, rather than "1000 kB".
  const step = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(1, bytes * 1.0005)) / 3));
  return `${Number((bytes / 1000 ** step).toPrecision(3))} ${units[step]}`;
}
