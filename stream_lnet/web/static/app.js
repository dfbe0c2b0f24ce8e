// Holds what the user has chosen, gets the data from the file or the server, and has each part draw itself.

const POLL_MS = 1000;
const TIMEOUT_MS = 30000;
const REST_FACTOR = 10; // a view is asked for again only after this many times the time that it took
const REPORT = JSON.parse(byId("data").textContent); // null on the live page

async function load(view, network = "") {
  if (REPORT) return view === "overview" ? REPORT.overview : REPORT.views.find(({ name }) => name === network)[view];
  const response = await fetch(`view/${view}?${new URLSearchParams({ network })}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${view}: HTTP ${response.status}`);
  return response.json();
}

/** One view of the chosen network, loaded again when it has changed, and never so often as to burden the service. */
class Feed {
  constructor(view, onData) {
    Object.assign(this, { view, onData, name: null, version: null, restUntil: 0 });
  }

  async refresh({ name, version }, urgent) {
    const resting = !urgent && performance.now() < this.restUntil;
    if (name === this.name && (version === this.version || resting)) return;
    const began = performance.now();
    const data = await load(this.view, name);
    Object.assign(this, { name, version });
    this.onData(data, name);
    this.restUntil = began + REST_FACTOR * (performance.now() - began);
  }
}

class Page {
  constructor() {
    const link = new URLSearchParams(location.hash.slice(1));
    this.network = link.get("network");
    this.alertId = link.get("alert"); // null follows the newest alert
    this.history = this.clock = null;
    this.chart = new TimelineChart((id) => this.chooseAlert(id));
    this.map = new NodeMap();
    this.feeds = [
      new Feed("history", (history, name) => name === this.shown && this.setHistory(history)),
      new Feed("map", (nodes, name) => name === this.shown && this.map.setNodes(nodes)),
    ];
    byId("network").onchange = ({ target }) => this.chooseNetwork(this.overview.networks[target.selectedIndex].name);
    byId("new-only").onchange = () => this.draw();
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.draw();
  }

  async poll() {
    await this.refresh();
    if (!REPORT) setTimeout(() => this.poll(), POLL_MS);
  }

  async refresh() {
    try {
      this.overview = await load("overview");
      const { networks, finished } = this.overview;
      const network = networks.find(({ name }) => name === this.network) ?? networks[0];
      if (network?.name !== this.shown || !this.history) this.switchTo(network?.name);
      this.drawHeader();
      if (network) for (const feed of this.feeds) await feed.refresh(network, finished);
      drawSummary(this.overview, this.history, this.clock);
      this.setConnection(...(REPORT ? ["plain", "Report"] : finished ? ["plain", "Finished"] : ["good", "Live"]));
    } catch (error) {
      console.warn(error);
      if (!this.overview?.finished) this.showLostContact();
    }
  }

  switchTo(name) {
    this.shown = name;
    this.network ??= name; // so that a network which appears later does not take the page away
    this.history = null;
    for (const feed of this.feeds) feed.name = null;
    this.chart.setZoom(null);
    this.map.reset();
    this.draw();
  }

  setHistory(history) {
    [this.history, this.clock] = [history, new Clock({ ...history, timezone: this.overview.timezone, dated: this.overview.networks.find(({ name }) => name === this.shown).dated })];
    this.draw();
  }

  chooseNetwork(name) {
    [this.network, this.alertId] = [name, null];
    this.link();
    this.refresh();
  }

  chooseAlert(id) {
    this.alertId = id;
    this.link();
    this.map.find([]);
    this.draw();
    byId("alert-list").querySelector('[aria-current="true"]')?.scrollIntoView({ block: "nearest" });
  }

  /** The address names the choice, so that it can be sent to a colleague. */
  link() {
    const choice = Object.entries({ network: this.network, alert: this.alertId }).filter(([, value]) => value);
    location.replace(`#${new URLSearchParams(choice)}`);
  }

  setConnection(tone, text) {
    byId("connection").className = `badge ${tone}`;
    refill(byId("connection"), text, () => text);
  }

  showLostContact() {
    this.setConnection("bad", "No contact");
    drawHeadline("bad", "No contact with the service", "What follows may be out of date. Trying again every second.");
  }

  drawHeader() {
    const { title, networks } = this.overview;
    refill(byId("title"), title, () => title);
    byId("chooser").hidden = networks.length < 2 && !networks[0]?.name;
    const labels = networks.map(({ name, alerts }) => `${name || "(unnamed)"}${alerts ? ` · ${plural(alerts, "alert")}` : ""}`);
    refill(byId("network"), labels, () => labels.map((label) => element("option", {}, label)));
    byId("network").selectedIndex = networks.findIndex(({ name }) => name === this.shown);
  }

  draw() {
    const { history, clock } = this;
    const alerts = (history?.alerts ?? []).filter((alert) => !(alert.recurring && byId("new-only").checked));
    const chosen = alerts.find(({ id }) => id === this.alertId) ?? alerts.find(isStanding);
    this.chart.draw(history, alerts, chosen, clock);
    drawAlertList(history, alerts, chosen, clock, (id) => this.chooseAlert(id));
    drawAlertDetail(chosen, clock, (names) => this.map.find(names));
    this.map.setAlert(chosen);
  }
}

new Page().poll();
