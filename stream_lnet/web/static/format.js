// Numbers and times in words.

const compactNumber = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const wholeNumber = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const shortNumber = (value) => String(Number(value.toPrecision(2)));
const sum = (values) => values.reduce((total, value) => total + value, 0);
const plural = (count, noun) => `${amount(count)} ${noun}${count === 1 ? "" : "s"}`;

function amount(value) {
  if (value >= 1e6) return compactNumber.format(value);
  return value < 10 ? shortNumber(value) : wholeNumber.format(value);
}

const percent = (share) => (share > 0 && share < 0.001 ? "under 0.1%" : `${shortNumber(100 * share)}%`);

/** The index of the last value at or below `limit` in an ascending array, or -1. */
function lastAtOrBelow(values, limit) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] <= limit) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

const DURATION_UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [0.001, "ms"]];
const ZONE_STEP_SECONDS = 900; // a zone changes its offset on a quarter hour

/** The events' clock: dates in one zone, or plain numbers. */
class Clock {
  constructor({ dated, timezone, timeline }) {
    this.dated = dated;
    this.zone = timezone;
    const width = timeline.bin_width ?? 1;
    const daily = width % 86400 === 0 && timezone === "UTC";
    this.unwanted = daily ? /T.*/ : width % 60 === 0 ? /:\d\d\.\d+Z/ : width >= 1 ? /\.\d+Z/ : /Z/;
    try {
      this.offsets = new Intl.DateTimeFormat("en", { timeZone: timezone, timeZoneName: "longOffset" });
    } catch {
      this.zone = "UTC"; // the browser does not know the zone
    }
  }

  /** A position on the timeline's axis. Plotly knows no zones, so dates are shifted to read as local time. */
  axis(time) {
    if (!this.dated) return time;
    if (this.zone === "UTC") return 1000 * time;
    const moment = 1000 * ZONE_STEP_SECONDS * Math.floor(time / ZONE_STEP_SECONDS);
    const [, sign, hours = 0, minutes = 0] = this.offsets.format(moment).match(/GMT([+-])(\d+):(\d+)/) ?? [];
    return 1000 * (time + (sign === "-" ? -60 : 60) * (60 * hours + Number(minutes)));
  }

  time(time) {
    if (!this.dated) return String(Number(time.toPrecision(12)));
    return new Date(this.axis(time)).toISOString().replace(this.unwanted, "").replace("T", " ");
  }

  /** From one time to another, naming a shared date once. */
  range(first, last) {
    const [from, to] = [this.time(first), this.time(last)];
    if (from === to) return from;
    return `${from} to ${this.dated && from.slice(0, 11) === to.slice(0, 11) ? to.slice(11) : to}`;
  }

  duration(length) {
    if (!this.dated) return String(Number(length.toPrecision(4)));
    const [size, unit] = DURATION_UNITS.find(([size]) => length >= size) ?? [1, "s"];
    return `${Number((length / size).toFixed(1))} ${unit}`;
  }
}
