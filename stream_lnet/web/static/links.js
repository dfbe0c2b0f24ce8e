// The address says what is shown, so that it can be sent to a colleague, and Back works.

const LINK_KEYS = ["network", "alert", "node", "time", "group", "view"];

/** What the address asks for: each of `LINK_KEYS`, or null. `stray` is any part of it that means nothing. */
function readLink() {
  const parameters = new URLSearchParams(location.hash.slice(1));
  const stray = [...parameters.keys()].find((name) => !LINK_KEYS.includes(name)) ?? null;
  return { ...Object.fromEntries(LINK_KEYS.map((name) => [name, parameters.get(name)])), stray };
}

/** Links within one network. */
class Links {
  constructor(network) {
    this.network = network ?? "";
  }

  to(choice = {}) {
    const given = Object.entries({ network: this.network, ...choice }).filter(([, value]) => value != null);
    return `#${new URLSearchParams(given)}`;
  }

  /** With a time, the link compares the node's partners before and after it. */
  node(name, time) {
    return element("a.node", { href: this.to({ node: name, time }) }, clipped(name));
  }

  nodes(names, time) {
    return element("div.names", {}, names.map((name) => this.node(name, time)));
  }
}
