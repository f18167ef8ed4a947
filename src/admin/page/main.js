// Polls the server and fills the page. Whatever the server says goes in as text, never as markup.

import {
  between,
  formatBytes,
  formatCount,
  formatKey,
  formatMicros,
  formatPercent,
  formatUptime,
} from "./measures.js";
import { bars, lines, scaleFor } from "./plot.js";

/** @import { HotKeys, Ranking, Sample } from "./measures.js" */
/** @import { Scale } from "./plot.js" */
/** @typedef {ReturnType<typeof between> & {atSecs: number}} Interval */
/** @typedef {Exclude<keyof Interval, "shardLoads">} Measure */

const POLL_MS = 1000;
const TIMEOUT_MS = 10_000;
const HISTORY_SECS = 120;
const TIME_TICKS = [
  { x: 0, label: "2 min ago" },
  { x: 0.5, label: "1 min ago" },
  { x: 1, label: "now" },
];
/** @type {Record<string, Measure>} */
const COMMANDS = { "gets/s": "gets", "sets/s": "sets", "other/s": "others" };
/** @type {Record<string, Measure>} */
const MEMORY = { used: "usedBytes", "in items": "itemBytes", limit: "limitBytes" };
/** @type {Record<string, Measure>} */
const FLASH = { used: "flashBytes", limit: "flashLimitBytes" };

/** @type {Interval[]} */
let history = [];
/** @type {{sample: Sample, atSecs: number} | undefined} */
let previous;
let mayShowKeys = true;

async function poll() {
  const fault = find("#fault");
  try {
    record(await json(await get("status.json")), performance.now() / 1000);
    if (mayShowKeys) await showHotKeys(await get("hotkeys.json"));
    fault.hidden = true;
  } catch (error) {
    // The plots get a gap for the time without answers.
    previous = undefined;
    fault.textContent = `No fresh data: ${error instanceof Error ? error.message : error}`;
    fault.hidden = false;
  }
  setTimeout(poll, POLL_MS);
}

/** @param {string} path */
function get(path) {
  return fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
}

/** @param {Response} response */
async function json(response) {
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/**
 * @param {Sample} sample
 * @param {number} atSecs
 */
function record(sample, atSecs) {
  const secs = atSecs - (previous?.atSecs ?? NaN);
  const latest = { ...between(previous?.sample ?? sample, sample, secs), atSecs };
  previous = { sample, atSecs };
  history = [...history.filter((it) => atSecs - it.atSecs <= HISTORY_SECS), latest];

  find("#summary").textContent = [
    sample.host,
    sample.version,
    `up ${formatUptime(sample.uptimeSecs)}`,
    `${formatCount(sample.items)} items`,
    `${formatCount(sample.connections)} connections`,
  ].join(" · ");
  showHistory("#throughput", latest, COMMANDS, formatCount);
  showHistory("#hit-ratio", latest, { "of gets": "hitRatio" }, formatPercent, 1);
  showHistory("#p99", latest, { "over all commands": "p99Us" }, formatMicros);
  const mostBytes = Math.max(...history.map((it) => it.limitBytes));
  showHistory("#memory", latest, MEMORY, formatBytes, mostBytes);
  showHistory("#evictions", latest, { "items/s": "evictions" }, formatCount);
  showShards(latest.shardLoads);
  showCurve(sample.curve);
  find("#flash").hidden = !sample.flash;
  if (sample.flash) showHistory("#flash", latest, FLASH, formatBytes, sample.flash.limitBytes);
  find("#regions").hidden = !sample.regions;
  if (sample.regions) showRegions(sample.regions, latest);
}

/**
 * @param {NonNullable<Sample["regions"]>} regions
 * @param {Interval} latest
 */
function showRegions({ own, isConnected, backlogBytes, others }, latest) {
  showHistory("#regions", latest, { "at most": "lagUs" }, formatMicros);
  const facts = others.map(
    (it) => `${it.name}: ${formatMicros(1000 * it.lagMs)}, ${formatCount(it.flushes)} flushes`,
  );
  facts.push(`${own}: ${formatBytes(backlogBytes)} unsent`);
  const down = [{ name: own, isConnected }, ...others].filter((it) => !it.isConnected);
  facts.push(...down.map((it) => `no answer from the bus of ${it.name}`));
  find("#regions .reading").append(...facts.map((fact) => withText("span", fact)));
}

/**
 * @param {string} card
 * @param {Interval} latest
 * @param {Record<string, Measure>} measures By label.
 * @param {Scale["format"]} format
 * @param {number} [top]
 */
function showHistory(card, latest, measures, format, top) {
  const series = Object.values(measures).map((measure) =>
    history.map((it) => ({ x: 1 - (latest.atSecs - it.atSecs) / HISTORY_SECS, y: it[measure] })),
  );
  const values = series.flat().map((point) => point.y);
  const scale = top ? { top, format } : scaleFor(values, format);
  const readings = Object.entries(measures).map(([label, it]) => `${format(latest[it])} ${label}`);
  show(card, readings, lines(series, scale, TIME_TICKS));
}

/** @param {number[]} loads */
function showShards(loads) {
  const mean = loads.reduce((sum, load) => sum + load, 0) / loads.length;
  const skew =
    mean > 0 ? `; the busiest has ${(Math.max(...loads) / mean).toFixed(2)}× the mean` : "";
  show("#shards", [`keys/s${skew}`], bars(loads, scaleFor(loads, formatCount)));
}

/** @param {Sample["curve"]} curve */
function showCurve(curve) {
  // Each size is twice the last, so even steps make a logarithmic axis.
  const points = curve.map(({ bytes, hitRatio }, at) => ({
    x: at / (curve.length - 1),
    y: hitRatio,
    label: formatBytes(bytes),
  }));
  const present = points[Math.floor(points.length / 2)];
  const reading = present
    ? `${formatPercent(present.y)} expected with the present ${present.label}`
    : "too few samples so far";
  const scale = { top: 1, format: formatPercent };
  show("#curve", [reading], lines([points], scale, points, { hasDots: true }));
}

/**
 * @param {string} card
 * @param {string[]} readings One for each series, in its colour.
 * @param {Element} plot
 */
function show(card, readings, plot) {
  const spans = readings.map((reading, at) => withText("span", reading, `series-${at}`));
  find(`${card} .reading`).replaceChildren(...spans);
  plot.setAttribute("aria-label", `${find(`${card} h2`).textContent}: ${readings.join(", ")}`);
  find(`${card} .plot`).replaceChildren(plot);
}

/** @param {Response} response */
async function showHotKeys(response) {
  mayShowKeys = response.status !== 403;
  find("#hot-keys .rankings").hidden = !mayShowKeys;
  if (!mayShowKeys) {
    find("#hot-keys .note").textContent = await response.text();
    return;
  }
  /** @type {HotKeys} */
  const keys = await json(response);
  find("#hot-keys .note").textContent = `over the last ${keys.windowSecs} s`;
  showRanking("#by-requests", keys.requests, formatCount);
  showRanking("#by-bytes", keys.bytes, formatBytes);
}

/**
 * @param {string} table
 * @param {Ranking} ranking
 * @param {Scale["format"]} format
 */
function showRanking(table, ranking, format) {
  const body = find(`${table} tbody`);
  // New rows would undo the selection of someone who is copying a key.
  if (getSelection()?.type === "Range" && getSelection()?.containsNode(body, true)) return;
  const rows = ranking.map(({ key, count }) => {
    const row = document.createElement("tr");
    row.append(withText("td", formatKey(key)), withText("td", format(count)));
    return row;
  });
  body.replaceChildren(...rows);
}

/**
 * @param {string} tag
 * @param {string} textContent
 */
function withText(tag, textContent, className = "") {
  return Object.assign(document.createElement(tag), { textContent, className });
}

/** @param {string} selector */
function find(selector) {
  const element = document.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}

poll();
