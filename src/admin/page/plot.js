// Line and bar plots in SVG.

/** @typedef {{x: number, y: number}} Point `x` runs from 0 to 1. A `y` of NaN is a gap. */
/** @typedef {{x: number, label: string}} Tick */
/** @typedef {{top: number, format: (value: number) => string}} Scale */

const [WIDTH, HEIGHT] = [360, 150];
const [LEFT, RIGHT, TOP, BOTTOM] = [56, 334, 12, 130];

/**
 * A scale from 0 to a round number that no value exceeds.
 * @param {number[]} values
 * @param {Scale["format"]} format
 * @returns {Scale}
 */
export function scaleFor(values, format) {
  const most = Math.max(1, ...values.filter(Number.isFinite));
  const magnitude = 10 ** Math.floor(Math.log10(most));
  const multiple = [1, 2, 3, 4, 6, 8].find((it) => it * magnitude >= most) ?? 10;
  return { top: multiple * magnitude, format };
}

/**
 * @param {Point[][]} series
 * @param {Scale} scale
 * @param {Tick[]} ticks
 * @param {{hasDots?: boolean}} options
 */
export function lines(series, scale, ticks, { hasDots = false } = {}) {
  const svg = frame(scale, ticks);
  for (const [index, points] of series.entries()) {
    const group = add(svg, "g", { class: `series-${index}` });
    let path = "";
    let isJoined = false;
    for (const { x, y } of points) {
      if (Number.isFinite(y)) {
        const [cx, cy] = [across(x), up(y / scale.top)];
        // A line of no length shows a point that has no neighbour.
        path += isJoined ? `L${cx} ${cy}` : `M${cx} ${cy}h0`;
        if (hasDots) add(add(group, "circle", { cx, cy, r: 3.5 }), "title", {}, scale.format(y));
      }
      isJoined = Number.isFinite(y);
    }
    add(group, "path", { d: path });
  }
  return svg;
}

/**
 * Bars numbered from 0.
 * @param {number[]} values
 * @param {Scale} scale
 */
export function bars(values, scale) {
  const pitch = 1 / values.length;
  const ticks = values.map((_, at) => ({ x: (at + 0.5) * pitch, label: `${at}` }));
  const stride = Math.ceil(values.length / 12);
  const shownTicks = ticks.filter((_, at) => at % stride === 0);
  const svg = frame(scale, shownTicks);
  for (const [at, value] of values.entries()) {
    const [x, y] = [across((at + 0.15) * pitch), up((value || 0) / scale.top)];
    const size = { width: 0.7 * pitch * (RIGHT - LEFT), height: BOTTOM - y };
    const bar = add(svg, "rect", { class: "series-0", x, y, ...size });
    add(bar, "title", {}, `${at}: ${scale.format(value)}`);
  }
  return svg;
}

/**
 * @param {Scale} scale
 * @param {Tick[]} ticks
 */
function frame(scale, ticks) {
  const svg = add(null, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" });
  for (const share of [0, 0.5, 1]) {
    const y = up(share);
    add(svg, "line", { x1: LEFT, x2: RIGHT, y1: y, y2: y });
    const label = scale.format(share * scale.top);
    add(svg, "text", { x: LEFT - 6, y: y + 4, "text-anchor": "end" }, label);
  }
  for (const { x, label } of ticks) {
    add(svg, "text", { x: across(x), y: HEIGHT - 4, "text-anchor": "middle" }, label);
  }
  return svg;
}

/** @param {number} share */
function across(share) {
  return LEFT + share * (RIGHT - LEFT);
}

/** @param {number} share */
function up(share) {
  return BOTTOM - Math.min(Math.max(share, 0), 1) * (BOTTOM - TOP);
}

/**
 * @param {Element | null} parent
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.textContent = text;
  parent?.append(element);
  return element;
}
