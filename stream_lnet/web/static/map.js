// The map of the nodes, on a plain canvas: it stays quick at 100,000 points without a graphics card.

const MAP_EXTENT = 1000; // the server's coordinates run from minus this to this
const MAP_MARGIN = 18;
const ROUND_DOTS_UP_TO = 5000; // squares draw several times faster, and look the same when tiny
const LISTED_MATCHES = 6;
const MAP_LABELS = 24;
const LABEL_CANDIDATES = 400;
const LABEL_LENGTH = 22;
const HOVER_PIXELS = 10;

class NodeMap {
  constructor() {
    this.canvas = byId("map");
    this.alert = null;
    this.picked = [];
    this.reset();
    byId("search").oninput = () => this.find([]);
    byId("search").onkeydown = ({ key }) => key === "Enter" && this.found.length && this.centreOn(this.found[0]);
    byId("whole-map").onclick = this.canvas.ondblclick = () => this.look(0, 0, 1);
    this.canvas.onpointerdown = ({ pointerId }) => this.canvas.setPointerCapture(pointerId);
    this.canvas.onpointermove = (event) => (event.buttons ? this.drag(event) : this.hover(event));
    this.canvas.onpointerleave = () => (byId("tooltip").hidden = true);
    this.canvas.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
  }

  reset() {
    this.look(0, 0, 1);
    this.setNodes({ names: [], x: [], y: [], activity: [], bipartite: false });
  }

  /** Nodes come busiest first, which is the order of labels and of matches. */
  setNodes(nodes) {
    this.nodes = nodes;
    this.lowered = nodes.names.map((name) => printable(name).toLowerCase());
    this.setAlert(this.alert);
    this.search();
  }

  setAlert(alert) {
    this.alert = alert;
    this.changed = this.named(alert?.nodes.map(({ node }) => node) ?? []);
    const key = this.changed.length ? [swatch(themeColour(alert.kind)), "Named in this alert. "] : [];
    const sides = this.nodes.bipartite ? "Sources left, targets right. " : "";
    const note = this.nodes.names.length ? "Nodes with the same partners in the newest fit lie close." : "No fit yet.";
    fill(byId("map-note"), key, sides, note);
    this.redraw();
  }

  named(names) {
    const wanted = new Set(names);
    return wanted.size ? this.where((point) => wanted.has(this.nodes.names[point])) : [];
  }

  where(test) {
    return [...this.nodes.names.keys()].filter(test);
  }

  /** Marks these nodes; with none, marks what the search box matches. */
  find(names) {
    this.picked = names;
    if (names.length) {
      byId("search").value = "";
      this.look(0, 0, 1);
    }
    this.search();
  }

  search() {
    const query = byId("search").value.trim().toLowerCase();
    this.found = query ? this.where((point) => this.lowered[point].includes(query)) : this.named(this.picked);
    if (query) this.found.sort((a, b) => (this.lowered[b] === query) - (this.lowered[a] === query));
    const match = (point) => element("button.clip", { onclick: () => this.centreOn(point) }, this.nodes.names[point]);
    const count = element("span.note", {}, `${amount(this.found.length)} of ${plural(this.lowered.length, "node")}`);
    byId("matches").hidden = !query && (!this.picked.length || this.found.length > 0);
    fill(byId("matches"), count, this.found.slice(0, LISTED_MATCHES).map(match));
    this.redraw();
  }

  centreOn(point) {
    this.find([this.nodes.names[point]]);
    this.look(this.nodes.x[point], this.nodes.y[point], Math.max(3, Math.sqrt(this.lowered.length) / 10));
  }

  look(x, y, zoom) {
    this.view = { x, y, zoom };
    byId("whole-map").hidden = zoom === 1 && !x && !y;
    this.redraw();
  }

  /** Pixels for each unit of the map, across and down. */
  scale() {
    const pixels = (length) => (this.view.zoom * (length / 2 - MAP_MARGIN)) / MAP_EXTENT;
    return [pixels(this.canvas.clientWidth), pixels(this.canvas.clientHeight)];
  }

  /** A function from a point to its place on the canvas. */
  projection() {
    const [[across, down], { x, y }, view] = [this.scale(), this.nodes, this.view];
    const [left, top] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2];
    return (point) => [left + across * (x[point] - view.x), top + down * (y[point] - view.y)];
  }

  drag({ movementX, movementY }) {
    const [across, down] = this.scale();
    byId("tooltip").hidden = true;
    this.look(this.view.x - movementX / across, this.view.y - movementY / down, this.view.zoom);
  }

  wheel(event) {
    event.preventDefault();
    const zoom = Math.min(200, Math.max(1, this.view.zoom * Math.exp(-event.deltaY / 400)));
    if (zoom === 1) return this.look(0, 0, 1);
    const [[across, down], pull] = [this.scale(), 1 - this.view.zoom / zoom]; // the spot under the pointer stays put
    const x = this.view.x + (pull * (event.offsetX - this.canvas.clientWidth / 2)) / across;
    const y = this.view.y + (pull * (event.offsetY - this.canvas.clientHeight / 2)) / down;
    this.look(x, y, zoom);
  }

  hover({ offsetX, offsetY }) {
    const [place, tooltip] = [this.projection(), byId("tooltip")];
    let [nearest, least] = [-1, HOVER_PIXELS ** 2];
    for (let point = 0; point < this.lowered.length; point++) {
      const [x, y] = place(point);
      const distance = (x - offsetX) ** 2 + (y - offsetY) ** 2;
      if (distance < least) [nearest, least] = [point, distance];
    }
    tooltip.hidden = nearest < 0;
    if (nearest < 0) return;
    const activity = element("div.note", {}, `${plural(this.nodes.activity[nearest], "event")} in the window`);
    fill(tooltip, element("b", {}, this.nodes.names[nearest]), activity);
    tooltip.style.left = `${Math.max(0, Math.min(offsetX + 12, this.canvas.clientWidth - tooltip.offsetWidth))}px`;
    tooltip.style.top = `${Math.min(offsetY + 14, this.canvas.clientHeight - tooltip.offsetHeight)}px`;
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.paint();
    });
  }

  paint() {
    const { canvas } = this;
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const place = this.projection();
    const visible = (point) => {
      const [x, y] = place(point);
      return x >= 0 && y >= 0 && x <= canvas.clientWidth && y <= canvas.clientHeight;
    };
    const [all, changed, found] = [this.where(visible), this.changed.filter(visible), this.found.filter(visible)];
    const radius = (points, largest) => Math.max(0.7, Math.min(largest, 60 / Math.sqrt(points.length)));
    const alerted = themeColour(this.alert?.kind ?? "structure");
    this.paintDots(pen, all, radius(all, 3.5), `${themeColour("dot")}80`);
    this.paintDots(pen, found, radius(found, 6), themeColour("accent"));
    this.paintDots(pen, changed, radius(changed, 4), alerted);
    const labelled = [[found, themeColour("accent")], [changed, alerted], [all, themeColour("soft")]];
    this.paintLabels(pen, labelled);
  }

  paintDots(pen, points, radius, colour) {
    const place = this.projection();
    pen.fillStyle = colour;
    for (const point of points) {
      const [x, y] = place(point);
      if (points.length > ROUND_DOTS_UP_TO) {
        pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      } else {
        pen.beginPath();
        pen.arc(x, y, radius, 0, 2 * Math.PI);
        pen.fill();
      }
    }
  }

  /** Labels in order of importance, leaving out any that would crowd an earlier one. */
  paintLabels(pen, layers) {
    const [place, taken, done] = [this.projection(), [], new Set()];
    Object.assign(pen, { textBaseline: "middle", lineWidth: 3, lineJoin: "round", strokeStyle: themeColour("card") });
    pen.font = `11px ${getComputedStyle(document.body).fontFamily}`;
    for (const [layer, [points, colour]] of layers.entries()) {
      const gap = layer === layers.length - 1 ? 26 : 12; // unmarked nodes get a name here and there, for bearings
      pen.fillStyle = colour;
      for (const point of points.slice(0, LABEL_CANDIDATES)) {
        if (taken.length >= MAP_LABELS) return;
        const letters = [...printable(this.nodes.names[point])];
        const name = letters.length > LABEL_LENGTH ? `${letters.slice(0, LABEL_LENGTH - 1).join("")}…` : letters.join("");
        const [[x, y], { width }] = [place(point), pen.measureText(name)];
        const left = x + 8 + width > this.canvas.clientWidth ? x - 8 - width : x + 8;
        const crowds = (box) => Math.abs(box.y - y) < gap && left < box.right + gap && box.left < left + width + gap;
        if (done.has(point) || taken.some(crowds)) continue;
        taken.push({ left, right: left + width, y });
        done.add(point);
        pen.strokeText(name, left, y);
        pen.fillText(name, left, y);
      }
    }
  }
}
