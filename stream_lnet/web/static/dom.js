// Building the page. Users' text enters it only through `element` and `printable`, and never as markup.

const byId = (id) => document.getElementById(id);

/** Text with its control, direction and other invisible characters spelled out. */
function printable(text) {
  return String(text).replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\u200b\ufeff]/gu, (character) => {
    const code = character.codePointAt(0).toString(16);
    return code.length <= 2 ? `\\x${code.padStart(2, "0")}` : `\\u${code.padStart(4, "0")}`;
  });
}

/** element("b.bad.clip", { title: "..." }, "text", child). Children that are null, undefined or false are left out. */
function element(selector, properties, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = Object.assign(document.createElement(tag), properties);
  node.classList.add(...classes);
  return fill(node, ...children);
}

function fill(node, ...children) {
  const present = children.flat(Infinity).filter((child) => child != null && child !== false);
  node.replaceChildren(...present.map((child) => (child instanceof Node ? child : printable(child))));
  return node;
}

const drawnFrom = new WeakMap();

/** Refills a node only if `inputs` differ from last time, so that a refresh leaves focus and selected text alone. */
function refill(node, inputs, build) {
  const key = JSON.stringify(inputs);
  if (drawnFrom.get(node) !== key) fill(node, build());
  drawnFrom.set(node, key);
}

const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Neighbours differ in lightness as well as hue. Red is kept for alerts.
const COLOURS = [
  "#3d85dd", "#f0992a", "#23a77c", "#9a6fdc", "#e56aa6", "#a9b82e", "#31c0dc", "#9c6a44", "#4b4fb8", "#e3c93a",
  "#1d7480", "#a63f8e",
];
const colourOf = (number) => (number < 0 ? themeColour("dot") : COLOURS[number % COLOURS.length]);
const swatch = (colour) => element("span.swatch", { style: `background: ${colour}` });
const regimeLabel = (regime) => [swatch(colourOf(regime)), `Regime ${regime}`];
const bar = (tone, share) => element(`span.bar.${tone}`, { style: `width: ${(100 * share || 0).toFixed(1)}%` });
const badge = (tone, text, title = "") => element(`span.badge.${tone}`, { title }, text);
const fact = (label, ...value) => element("div", {}, element("dt", {}, label), element("dd", {}, value));
const subheading = (text, hint) => element("h3", {}, text, hint && element("small", {}, hint));
const tableRow = (cell, ...cells) => element("tr", {}, cells.map((each) => element(cell, {}, each)));

/** A text of at most so many letters, cut in the middle. */
function shortened(text, most) {
  const [letters, half] = [[...printable(text)], most >> 1];
  return letters.length <= most ? letters.join("") : `${letters.slice(0, half).join("")}…${letters.slice(1 - half).join("")}`;
}

/** A sentence in which no long name drowns the rest. */
const readable = (sentence) => sentence.replace(/\S{49,}/gu, (word) => shortened(word, 48));

/** One line of a user's text. If it is cut, that is in the middle: names often differ only at their ends. */
function clipped(text) {
  const letters = [...printable(text)];
  const cut = letters.length > 16 ? letters.length - 8 : letters.length;
  const parts = [element("span.clip", {}, letters.slice(0, cut).join("")), element("span", {}, letters.slice(cut).join(""))];
  return element("span.name", { title: letters.join("") }, parts);
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return fill(node, ...children);
}
