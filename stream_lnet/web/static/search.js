// Finding a node by a part of its name.

const LISTED_MATCHES = 8;

class Search {
  constructor() {
    Object.assign(this, { box: byId("search"), inputs: [], names: [], lowered: [], found: [] });
    this.box.oninput = () => this.find();
    this.box.onkeydown = ({ key }) => {
      if (key === "Escape") this.close();
      // A node that has left the map may still be in the history, under its exact name.
      if (key === "Enter" && this.box.value) location.assign(this.links.to({ node: this.found[0] ?? this.box.value }));
    };
    addEventListener("hashchange", () => this.close());
    byId("matches").onclick = () => setTimeout(() => this.close());
  }

  /** Searches the nodes of the map, the busiest first, and then those that only alerts name. */
  offer(map, history, links) {
    this.links = links;
    byId("finder").hidden = !history;
    if (map === this.inputs[0] && history === this.inputs[1]) return;
    Object.assign(this, { inputs: [map, history], names: null });
    this.find();
  }

  close() {
    this.box.value = "";
    this.find();
  }

  find() {
    const [query, [map, history]] = [this.box.value.trim().toLowerCase(), this.inputs];
    byId("matches").hidden = !query;
    if (!query) return;
    if (!this.names) {
      this.names = [...new Set([...(map?.names ?? []), ...(history?.alerts.flatMap(namedIn) ?? [])])];
      this.lowered = this.names.map((name) => printable(name).toLowerCase());
    }
    const places = [...this.names.keys()].filter((place) => this.lowered[place].includes(query));
    this.found = places.sort((a, b) => (this.lowered[b] === query) - (this.lowered[a] === query)).map((place) => this.names[place]);
    const [count, listed] = [`${amount(places.length)} of ${plural(this.names.length, "node")}`, this.found.slice(0, LISTED_MATCHES)];
    refill(byId("matches"), [count, listed, this.links], () => [element("span.note", {}, count), listed.map((name) => this.links.node(name))]);
  }
}
