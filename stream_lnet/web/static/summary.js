// The top of the page: what someone on call needs in the first second.

const RECENT_BINS = 60; // an older change is history, and the headline turns calm
const NOTABLE_REJECTS = 0.01; // as a share of the events read

const isStanding = (alert) => alert.status !== "retracted";
const hasEnded = (alert) => alert.ended_time != null;

// By pattern, for what is less than the whole network.
const TITLES = new Map(Object.entries({
  silent: "Traffic stopped", surge: "Traffic surged", drop: "Traffic fell", new_pair: "A new call appeared",
  new_node: "A new node appeared", fan_out: "A node fanned out", fan_in: "A node was swarmed", strayed: "A node strayed",
  rerouted: "Traffic was rerouted", missed_routine: "A routine job did not run", routine: "A routine change came",
}));

function alertTitle(alert) {
  if (TITLES.has(alert.pattern) && (alert.scope !== "network" || alert.pattern === "silent")) return TITLES.get(alert.pattern);
  if (alert.kind === "volume") return alert.size === 0 ? "Traffic stopped" : `Volume ${alert.size > 1 ? "rose" : "fell"}`;
  return alert.recurring ? "A known pattern returned" : "Structure changed";
}

/** [tone, title, explanation] */
function headline(overview, history, clock) {
  const { status, finished } = overview;
  if (!finished && status && !status.ready) return ["bad", "Not connected", "Waiting for Kafka and the consumer group."];
  if (!finished && status && !status.active) return ["plain", "Standing by", "Another instance reads the topic."];
  if (!history?.timeline.end.length) {
    return finished ? ["plain", "No events", "No bin was closed."] : ["info", "Waiting", "No bin has closed yet."];
  }
  const standing = history.alerts.filter(isStanding);
  const latest = standing.find((alert) => !hasEnded(alert)) ?? standing[0];
  if (history.warm_up < 1 && !latest) {
    return finished
      ? ["warn", "Too short to judge", "The events ended during the warm-up. Try a smaller bin width."]
      : ["info", "Warming up", "Learning the usual pattern. No alert can come yet."];
  }
  const { start, end, bin_width: width } = history.timeline;
  const span = `${clock.range(start[0], end.at(-1))}${clock.dated ? ` ${clock.zone}` : ""}`;
  if (!latest) return ["good", finished ? "No change found" : "No change", span];
  if (finished) {
    const fresh = history.alerts.filter((alert) => isStanding(alert) && alert.kind === "structure" && !alert.recurring);
    const news = fresh.length ? `, ${fresh.length} of them to a new pattern` : "";
    return ["structure", `${plural(history.standing, "change")} found${news}`, span];
  }
  const age = end.at(-1) - latest.change_time;
  const ago = clock.dated ? clock.duration(age) : plural(Math.round(age / width), "bin");
  if (hasEnded(latest)) return ["good", "No open incident", `Last: ${latest.summary}`];
  if (age > RECENT_BINS * width && latest.size > 0 && latest.pattern !== "silent") return ["good", `No change for ${ago}`, `Last: ${latest.summary}`];
  return [latest.recurring ? "info" : latest.kind, `${alertTitle(latest)} ${ago} ago`, latest.summary];
}

function tile(label, value, note, tone = "") {
  return element(
    "div",
    { id: `tile-${label.toLowerCase()}`, title: printable(note) },
    element("dt", {}, label),
    element(`dd.value${tone && `.${tone}`}`, {}, value),
    element("dd.note.clip", {}, note),
  );
}

function networkTiles(history, clock) {
  const { intervals, bin_width: width } = history.timeline;
  const regime = intervals.at(-1)?.regime;
  const visits = intervals.filter((interval) => interval.regime === regime).length;
  const warm = history.warm_up >= 1;
  return [
    regime !== undefined &&
      tile("Regime", [swatch(regimeColour(regime)), regime], visits > 1 ? "seen before" : "first time"),
    tile("Events", amount(history.events), width ? `in bins of ${clock.duration(width)}` : ""),
    tile("Nodes", amount(history.nodes), "known now"),
    warm
      ? tile("Warm-up", "Done", "alerts are on")
      : tile("Warm-up", `${Math.floor(100 * history.warm_up)}%`, "no alerts yet", "info"),
  ];
}

function serviceTiles(status) {
  const lags = Object.values(status.lag);
  const reasons = Object.entries(status.rejected).filter(([, count]) => count > 0).sort((a, b) => b[1] - a[1]);
  const rejected = sum(reasons.map(([, count]) => count));
  const causes = reasons.map(([reason, count]) => `${amount(count)} ${reason.replaceAll("_", " ")}`).join(", ");
  const tone = rejected > NOTABLE_REJECTS * status.events_read ? "bad" : rejected ? "warn" : "";
  return [
    lags.length > 0 && tile("Lag", amount(sum(lags)), `offsets, ${plural(lags.length, "partition")}`),
    tile("Rejected", amount(rejected), causes || `of ${amount(status.events_read)} read`, tone),
    status.offsets_lost > 0 && tile("Lost", amount(status.offsets_lost), "offsets, to retention", "bad"),
  ];
}

function drawHeadline(tone, title, explanation) {
  byId("headline").className = tone;
  refill(byId("headline"), [title, explanation], () => [
    element("strong", {}, title),
    element("p.clip", { title: printable(explanation) }, explanation),
  ]);
}

function drawSummary(overview, history, clock) {
  drawHeadline(...headline(overview, history, clock));
  fill(byId("tiles"), history && networkTiles(history, clock), overview.status && serviceTiles(overview.status));
}
