// Building the page. Users' text enters it only through `element` and `printable`, and never as markup.

const byId = (id) => document.getElementById(id);

/** Text with its control, direction and other invisible characters spelled out. */
function printable(text) {
  return String(text).replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\u200b\ufeff]/gu, (character) => {
    const code = character.codePointAt(0).toString(16);
    return code.length <= 2 ? `\\x${code.padStart(2, "0")}` : `\\u${code.padStart(4, "0")}`;
  });
}

/** element("b.bad.clip", { title: "..." }, "text", child). Children that are null or false are left out. */
function element(selector, properties, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = Object.assign(document.createElement(tag), properties);
  node.classList.add(...classes);
  return fill(node, ...children);
}

function fill(node, ...children) {
  const present = children.flat().filter((child) => child !== null && child !== false);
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
const REGIME_COLOURS = [
  "#4c8fe0", "#f2a33a", "#9a6fdc", "#35b08a", "#e070a8", "#a8b838", "#39bcd4", "#b3805a", "#5a62c8", "#8a97a8",
];
const regimeColour = (regime) => REGIME_COLOURS[regime % REGIME_COLOURS.length];
const swatch = (colour) => element("span.swatch", { style: `background: ${colour}` });
const regimeLabel = (regime) => [swatch(regimeColour(regime)), `Regime ${regime}`];
const bar = (tone, share) => element(`span.bar.${tone}`, { style: `width: ${(100 * share).toFixed(1)}%` });
