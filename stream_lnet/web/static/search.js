// Finding a node by a part of its name.

const LISTED_MATCHES = 8;

class Search {
  constructor(onInput) {
    Object.assign(this, { box: byId("search"), inputs: [], names: [], lowered: [], found: [] });
    this.box.oninput = () => {
      onInput();
      this.find();
    };
    this.box.onkeydown = ({ key }) => {
      if (key === "Escape") this.close();
      if (key === "Enter" && this.box.value) location.assign(this.links.to({ node: this.found[0] ?? this.box.value }));
    };
    addEventListener("hashchange", () => this.close());
    byId("matches").onclick = () => setTimeout(() => this.close());
  }

  /** Searches the nodes of the map, the busiest first, and then those that have left it. */
  offer(map, past, history, links) {
    this.links = links;
    byId("finder").hidden = !history;
    if ([map, past, history].every((input, place) => input === this.inputs[place])) return;
    Object.assign(this, { inputs: [map, past, history], names: null });
    this.find();
  }

  close() {
    this.box.value = "";
    this.find();
  }

  find() {
    const [query, [map, past, history]] = [printable(this.box.value).trim().toLowerCase(), this.inputs];
    byId("matches").hidden = !query;
    if (!query) return;
    if (!this.names) {
      this.names = [...new Set([...(map?.names ?? []), ...(past?.names ?? []), ...(history?.alerts.flatMap(namedIn) ?? [])])];
      this.lowered = this.names.map((name) => printable(name).toLowerCase());
    }
    const places = [...this.names.keys()].filter((place) => this.lowered[place].includes(query));
    this.found = places.sort((a, b) => (this.lowered[b] === query) - (this.lowered[a] === query)).map((place) => this.names[place]);
    const [count, listed] = [`${amount(places.length)} of ${plural(this.names.length, "node")}`, this.found.slice(0, LISTED_MATCHES)];
    refill(byId("matches"), [count, listed, this.links], () => [element("span.note", {}, count), listed.map((name) => this.links.node(name))]);
  }
}
