"use strict";
// Charts as SVG. All text goes in through text nodes, so nothing from a message is ever read as markup.

const SVG_TAGS = new Set(["svg", "path", "line", "rect", "text"]);
const HEIGHT = 158;
const MARGIN = { left: 56, right: 10, top: 6, bottom: 20 };

function el(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (value !== null) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}

function number(value, digits = 3) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return (size !== 0 && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

function ticks(low, high, count) {
  const rough = (high - low) / count;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough);
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high && values.length < 12; k++) values.push(k * step);
  return values;
}

function extent(values) {
  const known = values.filter(Number.isFinite);
  const low = Math.min(...known), high = Math.max(...known);
  const pad = 0.06 * (high - low) || 0.1 * Math.abs(high) || 1;
  return known.length ? [low - pad, high + pad] : [0, 1];
}

// Axes and grid. Ticks are [position, label].
function frame(label, width, [x0, x1], [y0, y1], xTicks, yTicks) {
  const left = MARGIN.left, right = width - MARGIN.right, top = MARGIN.top, bottom = HEIGHT - MARGIN.bottom;
  const x = (value) => left + ((value - x0) / (x1 - x0)) * (right - left);
  const y = (value) => bottom - ((value - y0) / (y1 - y0)) * (bottom - top);
  const svg = el("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": label });
  for (const [at, text] of yTicks) {
    svg.append(el("line", { class: "grid", x1: left, x2: right, y1: y(at), y2: y(at) }));
    svg.append(el("text", { x: left - 5, y: y(at) + 3.5, "text-anchor": "end" }, text));
  }
  for (const [at, text] of xTicks) {
    svg.append(el("line", { class: "grid", x1: x(at), x2: x(at), y1: top, y2: bottom }));
    svg.append(el("text", { x: x(at), y: HEIGHT - 5, "text-anchor": x(at) > right - 20 ? "end" : "middle" }, text));
  }
  return { svg, x, y, left, right, top, bottom };
}

const labelled = (values) => values.map((value) => [value, number(value)]);

// A clock that restarts must not fold the chart back on itself, so positions only ever advance.
function timeAxis(t) {
  const at = [t[0]];
  for (let k = 1; k < t.length; k++) at.push(at[k - 1] + Math.max(t[k] - t[k - 1], 0));
  const range = [at[0], at.at(-1) > at[0] ? at.at(-1) : at[0] + 1];
  const marks = ticks(...range, range[1] > 1e6 ? 2 : 4).map((position) => {
    const k = Math.max(at.findIndex((value) => value >= position), 0);
    return [position, `${Number((position + t[k] - at[k]).toFixed(2))} s`];
  });
  return { at, range, marks };
}

// The stretches of consecutive rows that pass a test, each as a list of row numbers.
function stretches(values, passes) {
  const found = [];
  values.forEach((value, k) => {
    if (!passes(value)) return;
    if (k === 0 || !passes(values[k - 1])) found.push([]);
    found.at(-1).push(k);
  });
  return found;
}

const points = (pairs) => "M" + pairs.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L");

// A line through the known values, and a shaded gap wherever nothing was being tested.
function trace(plot, time, values, height) {
  const x = (k) => plot.x(time.at[Math.min(k, values.length - 1)]);
  for (const rows of stretches(values, (value) => value === null)) {
    const width = x(rows.at(-1) + 1) - x(rows[0]);
    plot.svg.append(el("rect", { class: "gap", x: x(rows[0]), width, y: plot.top, height: plot.bottom - plot.top }));
  }
  for (const rows of stretches(values, (value) => value !== null)) {
    plot.svg.append(el("path", { class: "line", d: points(rows.map((k) => [x(k), plot.y(height(values[k]))])) + "h0" }));
  }
}

function ratioChart(t, ratios, width) {
  const time = timeAxis(t);
  const highest = Math.max(...ratios.map((ratio) => ratio ?? 0));
  // Linear while that leaves the threshold in clear view, and logarithmic for a gross fault.
  const linear = highest <= 4;
  const range = linear ? [0, Math.max(1.1 * highest, 1.5)] : [-1, Math.min(Math.log10(highest) + 0.15, 4.1)];
  const height = (ratio) => Math.min(Math.max(linear ? ratio : Math.log10(ratio), range[0]), range[1]);
  const marks = (linear ? ticks(...range, 5) : [0.1, 1, 10, 100, 1e3, 1e4].filter((r) => Math.log10(r) <= range[1]));
  const plot = frame("Test ratio against time", width, time.range, range, time.marks, marks.map((r) => [height(r), number(r)]));
  const line = plot.y(height(1));
  plot.svg.append(
    el("rect", { class: "over", x: plot.left, width: plot.right - plot.left, y: plot.top, height: line - plot.top }),
    el("line", { class: "limit", x1: plot.left, x2: plot.right, y1: line, y2: line }),
  );
  trace(plot, time, ratios, height);
  return plot.svg;
}

function bandChart(t, { estimate, reference, band }, width) {
  const time = timeAxis(t);
  // The band is very wide just after turn-on, and would flatten all the rest if it set the scale.
  const usual = 3 * band.findLast((value) => value !== null);
  const settled = (k) => band[k] !== null && band[k] <= usual;
  const range = extent(estimate.flatMap((value, k) => (settled(k) ? [value, reference[k] - band[k], reference[k] + band[k]] : [value])));
  const plot = frame("Estimate inside its no-failure band", width, time.range, range, time.marks, labelled(ticks(...range, 5)));
  const edge = (k, side) => [plot.x(time.at[k]), plot.y(Math.min(Math.max(reference[k] + side * band[k], range[0]), range[1]))];
  for (const rows of stretches(band, (value) => value !== null)) {
    const outline = [...rows.map((k) => edge(k, 1)), ...rows.map((k) => edge(k, -1)).reverse()];
    plot.svg.append(el("path", { class: "band", d: points(outline) + "Z" }));
  }
  trace(plot, time, estimate, (value) => value);
  return plot.svg;
}

function ellipse(centre, P, K, i, j) {
  const a = Math.sqrt(K * P[i][i]), b = (K * P[j][i]) / a, c = Math.sqrt(Math.max(K * P[j][j] - b * b, 0));
  return Array.from({ length: 72 }, (_, k) => {
    const cos = Math.cos((k * Math.PI) / 36), sin = Math.sin((k * Math.PI) / 36);
    return [centre[i] + a * cos, centre[j] + b * cos + c * sin];
  });
}

// Kerr's two confidence regions on the axes i and j. They stop overlapping exactly when CR2 exceeds.
function regionsChart(sensor, i, j, apart, width) {
  const normal = ellipse(sensor.reference, sensor.P2, sensor.K1, i, j);
  const estimate = ellipse(sensor.estimate, sensor.P1, sensor.K1, i, j);
  const [xs, ys] = [0, 1].map((axis) => extent([...normal, ...estimate].map((point) => point[axis])));
  const plot = frame("The two confidence regions", width, xs, ys, labelled(ticks(...xs, 4)), labelled(ticks(...ys, 5)));
  for (const [outline, kind] of [[normal, "normal"], [estimate, apart ? "apart" : "estimate"]]) {
    plot.svg.append(el("path", { class: `region ${kind}`, d: points(outline.map(([x, y]) => [plot.x(x), plot.y(y)])) + "Z" }));
  }
  return plot.svg;
}
