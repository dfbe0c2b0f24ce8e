// What the charts share. Plotly reads markup in its labels, so it gets no user's text.

const keyMark = (shape, colour) => element(`span.key.${shape}`, { style: `color: ${colour}` });
const key = (shape, colour, label) => element("span", {}, keyMark(shape, colour), label);

/** Counts over stretches of time, as steps of events a bin. Time between two stretches had no events. */
function stepTrace(start, end, counts, clock, noun, color) {
  const [x, y] = [[], []];
  for (const [point, count] of counts.entries()) {
    x.push(clock.axis(start[point]));
    y.push(count === null ? null : (count * clock.width) / (end[point] - start[point]));
    const gap = start[point + 1] - end[point] > clock.width / 2;
    if (gap || counts[point + 1] == null) {
      x.push(clock.axis(end[point]));
      y.push(gap ? 0 : y.at(-1));
    }
  }
  return { x, y, mode: "lines", line: { shape: "hv", width: 1.5, color }, hovertemplate: `%{y:,.4~r} ${noun}<extra></extra>` };
}

function chartLayout(clock) {
  const color = themeColour("soft");
  return {
    margin: { l: 8, r: 8, t: 4, b: 8 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    showlegend: false,
    dragmode: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: themeColour("card"), bordercolor: color, font: { color: themeColour("ink") } },
    xaxis: {
      type: clock.dated ? "date" : "linear", fixedrange: true, automargin: true, showgrid: false, zeroline: false,
      ticks: "outside", tickcolor: themeColour("line"), tickangle: 0, exponentformat: "none",
    },
    yaxis: {
      fixedrange: true, automargin: true, rangemode: "tozero", gridcolor: `${color}22`, zeroline: false, nticks: 4,
      ticklabelstandoff: 4,
    },
  };
}

/** A band over a stretch of time, with a line at its start. */
function spanShapes(from, to, clock, color) {
  const [upright, x0, x1] = [{ yref: "paper", y0: 0, y1: 1 }, clock.axis(from), clock.axis(to)];
  return [
    { ...upright, type: "rect", x0, x1, fillcolor: color, opacity: 0.1, line: { width: 0 }, layer: "below" },
    { ...upright, type: "line", x0, x1: x0, line: { color, width: 1.5 } },
  ];
}

/** A plot in a node that stays on the page. It is hidden, never purged: Plotly throws if that comes while it draws. */
class Chart {
  constructor(node, listeners = {}) {
    Object.assign(this, { node, listeners, inputs: [] });
    new ResizeObserver(() => node.data && node.offsetWidth && Plotly.relayout(node, this.size())).observe(node);
  }

  size() {
    return { width: Math.max(this.node.clientWidth, 100), height: Math.max(this.node.clientHeight, 60) };
  }

  /** Draws the traces and layout that `build` gives, unless all `inputs` are the very same as last time. */
  draw(inputs, build) {
    inputs = [...inputs, themeColour("ink")];
    if (inputs.every((input, place) => input === this.inputs[place])) return;
    const [[traces, layout], first] = [build(), !this.node.data];
    this.inputs = inputs;
    Plotly.react(this.node, traces, { ...layout, ...this.size() }, { displayModeBar: false, doubleClick: false, showTips: false });
    if (first) for (const [event, listener] of Object.entries(this.listeners)) this.node.on(event, listener);
  }
}
