// The list of alerts, and the chosen one: who moved, and the flows before and after.

const SHOWN_MOVERS = 50;
const CERTAIN_EVIDENCE = 9; // beyond one in a billion, more digits tell a person nothing

function badges(alert) {
  return [
    alert.status !== "raised" && element("span.badge.plain", {}, hasEnded(alert) ? "ended" : alert.status),
    alert.severity === "critical" && element("span.badge.bad", {}, "critical"),
    alert.recurring && element("span.badge.info", {}, "recurring"),
    element(`span.badge.${alert.kind}`, {}, alert.kind),
  ];
}

const alertLine = (alert, label) => element(`span.line.${alert.status}`, {}, label, badges(alert));

function drawAlertList(history, alerts, chosen, clock, onChoose) {
  const list = byId("alert-list");
  const unlisted = history ? history.standing - history.alerts.filter(isStanding).length : 0;
  const inputs = [alerts.map((alert) => [alert.id, alert.revision]), unlisted, history?.alerts.length];
  refill(list, inputs, () => [
    ...alerts.map((alert) => {
      const time = element("b", {}, clock.time(alert.change_time));
      const properties = { value: alert.id, onclick: () => onChoose(alert.id) };
      const summary = element("span.clip", {}, alert.summary);
      return element("li", {}, element(`button.${alert.kind}`, properties, alertLine(alert, time), summary));
    }),
    !alerts.length && element("li.empty", {}, history?.alerts.length ? "All alerts are recurring." : "No alerts."),
    unlisted > 0 && element("li.empty", {}, `${plural(unlisted, "older alert")} not shown.`),
  ]);
  for (const button of list.querySelectorAll("button")) button.ariaCurrent = String(button.value === chosen?.id);
}

function facts(alert, clock) {
  const fact = (label, value) => element("div", {}, element("dt", {}, label), element("dd", {}, value));
  const chance = compactNumber.format(Number((10 ** Math.min(alert.evidence, CERTAIN_EVIDENCE)).toPrecision(1)));
  return element(
    "dl.facts",
    {},
    fact("Began", clock.range(alert.change_time_earliest, alert.change_time_latest)),
    fact("Seen after", clock.duration(Math.max(0, (alert.first_detected_time ?? alert.detected_time) - alert.change_time))),
    hasEnded(alert) && fact("Ended", clock.time(alert.ended_time)),
    alert.kind === "volume" ? fact("Volume", `${shortNumber(alert.size)}× usual`) : fact("Events rerouted", percent(alert.size)),
    fact("Noise does this", `${alert.evidence > CERTAIN_EVIDENCE ? "< " : ""}1 in ${chance} bins`),
  );
}

function movers(alert, onFind) {
  const shown = alert.nodes.slice(0, SHOWN_MOVERS);
  const highest = Math.max(...shown.map(({ score }) => score));
  const mover = ({ node, score }) => {
    const properties = { title: `${printable(node)}: score ${shortNumber(score)}`, onclick: () => onFind([node]) };
    return element("button", properties, element("span.clip", {}, node), bar(alert.kind, Math.max(0, score / highest) || 0));
  };
  const hint = alert.nodes.length > shown.length ? `the first ${shown.length} of ${alert.nodes.length}` : "most changed first";
  return [element("h3", {}, "Who changed", element("small", {}, hint)), element("div.movers", {}, shown.map(mover))];
}

function groupCell(names, count, onFind) {
  const more = count > names.length ? ` and ${amount(count - names.length)} more` : "";
  const properties = { title: printable(names.join(", ") + more), onclick: () => onFind(names) };
  const size = count > 1 && element("span.note", {}, `(${amount(count)})`);
  return element("td", {}, element("button.group", properties, element("span.clip", {}, names.join(", ")), size));
}

function changeInWords({ observed, expected }) {
  if (observed === 0) return "▼ gone";
  if (observed > 100 * expected) return "▲ new";
  if (observed >= 2 * expected) return `▲ ${shortNumber(observed / expected)}×`;
  return `${observed > expected ? "▲" : "▼"} ${percent(Math.abs(observed / expected - 1))}`;
}

function flows(alert, onFind) {
  const widest = 1.4 * Math.max(...alert.flows.flatMap((flow) => [flow.observed, flow.expected])); // room for the number
  const events = (tone, count) => element("span.amount", {}, bar(tone, count / widest), amount(count));
  const row = (flow) => {
    const tone = flow.observed > flow.expected ? "bad" : "info";
    return element(
      "tr",
      {},
      groupCell(flow.sources, flow.source_count, onFind),
      groupCell(flow.targets, flow.target_count, onFind),
      element("td", {}, events("plain", flow.expected), events(tone, flow.observed)),
      element(`td.${tone}`, {}, changeInWords(flow)),
    );
  };
  const head = element("tr", {}, ["From", "To", "Expected, seen", ""].map((label) => element("th", {}, label)));
  return [
    element("h3", {}, "Flows", element("small", {}, "events as forecast, and as seen")),
    element("table.flows", {}, head, alert.flows.map(row)),
  ];
}

function drawAlertDetail(alert, clock, onFind) {
  refill(byId("detail"), alert ?? null, () => {
    if (!alert) return element("p.empty", {}, "When something changes, this shows who moved and where their events went.");
    const regime = element("span.note", {}, regimeLabel(alert.regime));
    return [
      element(`div.line.${alert.status}`, {}, element("h2", {}, alertTitle(alert)), regime, badges(alert)),
      element("p.sentence", {}, alert.summary),
      facts(alert, clock),
      ...(alert.nodes.length ? movers(alert, onFind) : []),
      ...(alert.flows.length ? flows(alert, onFind) : []),
    ];
  });
}
