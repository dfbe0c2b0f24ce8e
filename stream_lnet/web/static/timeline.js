// Volume and the temporal embedding on one time axis. Plotly reads markup in its labels, so it gets no user's text.

const LEGEND_REGIMES = 8;
const EMBEDDING_COLOURS = ["#2f6fd0", "#d9822b", "#23996f", "#a35bc9", "#c9527f", "#7d8a9c"];
const PANELS = { volume: [0.47, 0.92], embedding: [0, 0.41], alerts: [0.92, 1] };

function volumeTrace({ start, end, events, bin_width: width }, clock) {
  const rates = events.map((count, point) => (count * (width ?? 1)) / (end[point] - start[point]));
  return {
    x: [...start, end.at(-1)].map((time) => clock.axis(time)),
    y: [...rates, rates.at(-1)],
    mode: "lines",
    line: { shape: "hv", width: 1.3, color: themeColour("ink") },
    fill: "tozeroy",
    fillcolor: `${themeColour("dot")}30`,
    hovertemplate: "%{x}<br>%{y:,.0f} events a bin<extra></extra>",
  };
}

/** Each dimension bin by bin, faintly, and its mean over each merged interval as a bold step. */
function embeddingTraces({ start, end, events, temporal, intervals }, clock) {
  const middles = start.map((time, point) => (time + end[point]) / 2);
  const x = middles.map((time) => clock.axis(time));
  const rank = Math.min(EMBEDDING_COLOURS.length, Math.max(...temporal.map((row) => row.length)));
  return EMBEDDING_COLOURS.slice(0, rank).flatMap((color, dimension) => {
    const y = temporal.map((row) => row[dimension] ?? null);
    const steps = { x: [], y: [] };
    for (const interval of intervals) {
      let [total, weight] = [0, 0];
      for (let point = lastAtOrBelow(middles, interval.start) + 1; middles[point] <= interval.end; point++) {
        if (y[point] !== null) [total, weight] = [total + events[point] * y[point], weight + events[point]];
      }
      if (!weight) continue;
      steps.x.push(clock.axis(interval.start), clock.axis(interval.end), null);
      steps.y.push(total / weight, total / weight, null);
    }
    const hovertemplate = `%{x}<br>dimension ${dimension + 1}: %{y:.3g}<extra></extra>`;
    return [
      { x, y, yaxis: "y2", mode: "lines", line: { width: 1, color }, opacity: 0.45, hovertemplate },
      { ...steps, yaxis: "y2", mode: "lines", line: { width: 2.2, color }, hoverinfo: "skip" },
    ];
  });
}

/** One filled trace a regime: far quicker than a shape for each of hundreds of bands. */
function bandTraces(intervals, clock) {
  const regimes = [...new Set(intervals.map((interval) => interval.regime))];
  return regimes.map((regime) => {
    const bands = intervals.filter((interval) => interval.regime === regime);
    const corners = ([left, right]) => [left, left, right, right, null];
    return {
      x: bands.flatMap(({ start, end }) => corners([clock.axis(start), clock.axis(end)])),
      y: bands.flatMap(() => [0, PANELS.volume[1], PANELS.volume[1], 0, null]),
      yaxis: "y3",
      mode: "none",
      fill: "toself",
      fillcolor: `${regimeColour(regime)}38`,
      hoverinfo: "skip",
    };
  });
}

function alertTrace(alerts, chosen, clock) {
  return {
    x: alerts.map((alert) => clock.axis(alert.change_time)),
    y: alerts.map(() => 0.96),
    customdata: alerts.map((alert) => alert.id),
    text: alerts.map(alertTitle),
    yaxis: "y3",
    mode: "markers",
    cliponaxis: false,
    marker: {
      symbol: alerts.map((alert) => (alert.kind === "volume" ? "diamond" : "triangle-down") + (alert.recurring ? "-open" : "")),
      color: alerts.map((alert) => themeColour(alert.kind)),
      size: alerts.map((alert) => (alert === chosen ? 14 : 9)),
      opacity: 1,
      line: { width: alerts.map((alert) => (alert.recurring ? 1.5 : 0)) },
    },
    hovertemplate: "%{x}<br>%{text}<extra></extra>",
  };
}

function chosenShapes(alert, clock) {
  const upright = { yref: "paper", y0: 0, y1: PANELS.alerts[0] };
  const [color, time] = [themeColour(alert.kind), clock.axis(alert.change_time)];
  const [x0, x1] = [clock.axis(alert.change_time_earliest), clock.axis(alert.change_time_latest)];
  return [
    { ...upright, type: "rect", x0, x1, fillcolor: color, opacity: 0.2, line: { width: 0 } },
    { ...upright, type: "line", x0: time, x1: time, line: { color, width: 1.5 } },
  ];
}

class TimelineChart {
  constructor(onChoose) {
    this.node = byId("timeline");
    this.onChoose = onChoose;
    this.zoom = null; // the range of the axis, once the user has chosen one
    byId("whole-history").onclick = () => this.setZoom(null);
    new ResizeObserver(() => this.node.data && Plotly.Plots.resize(this.node)).observe(this.node);
  }

  setZoom(range) {
    this.zoom = range;
    byId("whole-history").hidden = !range;
    if (this.node.data) Plotly.relayout(this.node, { "xaxis.range": [...(range ?? this.whole)] });
  }

  draw(history, alerts, chosen, clock) {
    const timeline = history?.timeline;
    this.drawLegend(timeline?.intervals ?? []);
    // Hidden, not purged: Plotly throws if a plot is purged while it is still drawing.
    this.node.style.visibility = timeline?.start.length ? "" : "hidden";
    if (!timeline?.start.length) return;
    this.whole = [clock.axis(timeline.start[0]), clock.axis(timeline.end.at(-1))];
    const traces = [
      ...bandTraces(timeline.intervals, clock),
      alertTrace(alerts.filter(isStanding), chosen, clock),
      volumeTrace(timeline, clock),
      ...embeddingTraces(timeline, clock),
    ];
    const first = !this.node.data;
    Plotly.react(this.node, traces, this.layout(chosen, clock), { displayModeBar: false, doubleClick: false, showTips: false });
    if (first) this.listen();
  }

  listen() {
    this.node.on("plotly_click", ({ points }) => points[0].customdata && this.onChoose(points[0].customdata));
    this.node.on("plotly_doubleclick", () => this.setZoom(null));
    this.node.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) this.setZoom([...this.node.layout.xaxis.range]);
    });
  }

  layout(chosen, clock) {
    const color = themeColour("soft");
    const axis = { fixedrange: true, gridcolor: `${color}22`, zeroline: false, nticks: 4, ticklabelstandoff: 4 };
    const title = (text) => ({ text, font: { size: 11 } });
    return {
      margin: { l: 60, r: 8, t: 4, b: clock.dated ? 34 : 22 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      showlegend: false,
      hoverlabel: { bgcolor: themeColour("card"), bordercolor: color, font: { color: themeColour("ink") } },
      xaxis: {
        type: clock.dated ? "date" : "linear",
        range: [...(this.zoom ?? this.whole)],
        anchor: "y2",
        showgrid: false,
        zeroline: false,
        ticks: "outside",
        tickcolor: themeColour("line"),
        exponentformat: "none",
      },
      yaxis: { ...axis, domain: PANELS.volume, rangemode: "tozero", title: title("Events a bin") },
      yaxis2: { ...axis, domain: PANELS.embedding, title: title("Embedding") },
      yaxis3: { visible: false, fixedrange: true, domain: [0, 1], range: [0, 1] },
      shapes: chosen ? chosenShapes(chosen, clock) : [],
    };
  }

  drawLegend(intervals) {
    const regimes = [...new Set(intervals.map((interval) => interval.regime))].sort((a, b) => a - b);
    refill(byId("regimes"), regimes, () => [
      ...regimes.slice(0, LEGEND_REGIMES).map((regime) => element("span", {}, regimeLabel(regime))),
      regimes.length > LEGEND_REGIMES && element("span", {}, `and ${regimes.length - LEGEND_REGIMES} more`),
    ]);
  }
}
