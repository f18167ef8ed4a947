// From the server's totals to rates, percentiles and words. Nothing here touches the page.

/**
 * `/status.json`
 * @typedef {object} Sample
 * @property {string} host
 * @property {string} version
 * @property {number} uptimeSecs
 * @property {number} connections
 * @property {number} items
 * @property {number} itemBytes
 * @property {number} limitBytes
 * @property {number} gets
 * @property {number} hits
 * @property {number} sets
 * @property {number} others
 * @property {number} evictions
 * @property {{usedBytes: number, limitBytes: number} | null} flash
 * @property {Regions | null} regions
 * @property {Latency} latency
 * @property {{keysServed: number, bytes: number}[]} shards
 * @property {{bytes: number, hitRatio: number}[]} curve Empty while it has too few samples.
 */

/** @typedef {{name: string, isConnected: boolean, lagMs: number, flushes: number}} Region */
/** @typedef {{own: string, isConnected: boolean, backlogBytes: number, others: Region[]}} Regions */
/** @typedef {{count: number, buckets: {boundUs: number, count: number}[]}} Latency */
/** @typedef {{key: string, count: number}[]} Ranking */
/** @typedef {{windowSecs: number, requests: Ranking, bytes: Ranking}} HotKeys `/hotkeys.json` */

/**
 * What happened between two samples. What cannot be known is NaN.
 * @param {Sample} before
 * @param {Sample} after
 * @param {number} secs
 */
export function between(before, after, secs) {
  // Totals fall at a restart and at `stats reset`.
  const isContinuous =
    after.uptimeSecs >= before.uptimeSecs &&
    after.gets >= before.gets &&
    after.sets >= before.sets &&
    after.others >= before.others;
  /** @type {(total: (sample: Sample) => number) => number} */
  const rate = (total) => (isContinuous ? (total(after) - total(before)) / secs : NaN);
  return {
    gets: rate((it) => it.gets),
    sets: rate((it) => it.sets),
    others: rate((it) => it.others),
    evictions: rate((it) => it.evictions),
    hitRatio: rate((it) => it.hits) / rate((it) => it.gets),
    p99Us: isContinuous ? quantileUs(before.latency, after.latency, 0.99) : NaN,
    shardLoads: after.shards.map((_, at) => rate((it) => it.shards[at]?.keysServed ?? NaN)),
    itemBytes: after.itemBytes,
    usedBytes: after.shards.reduce((sum, shard) => sum + shard.bytes, 0),
    limitBytes: after.limitBytes,
    flashBytes: after.flash?.usedBytes ?? NaN,
    flashLimitBytes: after.flash?.limitBytes ?? NaN,
    lagUs: 1000 * Math.max(...(after.regions?.others.map((it) => it.lagMs) ?? [NaN])),
  };
}

/**
 * Interpolates within a bucket, as Prometheus does.
 * @param {Latency} before
 * @param {Latency} after
 * @param {number} quantile
 */
export function quantileUs(before, after, quantile) {
  const rank = quantile * (after.count - before.count);
  if (rank <= 0) return NaN;
  let lower = { boundUs: 0, count: 0 };
  for (const [at, { boundUs, count: total }] of after.buckets.entries()) {
    const count = total - (before.buckets[at]?.count ?? 0);
    if (count >= rank) {
      const share = (rank - lower.count) / (count - lower.count);
      return lower.boundUs + share * (boundUs - lower.boundUs);
    }
    lower = { boundUs, count };
  }
  return lower.boundUs;
}

/**
 * @param {number} step
 * @param {string[]} units
 * @returns {(value: number) => string}
 */
function scaled(step, units) {
  return (value) => {
    if (!Number.isFinite(value)) return "–";
    let power = 0;
    while (value >= step ** (power + 1) && power + 1 < units.length) power += 1;
    const number = value / step ** power;
    return `${number >= 100 ? Math.round(number) : Number(number.toPrecision(3))}${units[power]}`;
  };
}

export const formatCount = scaled(1000, ["", "k", "M", "G"]);
export const formatBytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
export const formatMicros = scaled(1000, [" µs", " ms", " s"]);

/** @param {number} ratio */
export function formatPercent(ratio) {
  return Number.isFinite(ratio) ? `${Number((100 * ratio).toFixed(1))}%` : "–";
}

/** @param {number} secs */
export function formatUptime(secs) {
  if (secs < 120) return `${secs} s`;
  if (secs < 7200) return `${Math.floor(secs / 60)} min`;
  return secs < 172800 ? `${Math.floor(secs / 3600)} h` : `${Math.floor(secs / 86400)} days`;
}

/**
 * A key stays percent-encoded if it is not UTF-8, or has characters that hide or reorder text.
 * @param {string} encoded
 */
export function formatKey(encoded) {
  try {
    const key = decodeURIComponent(encoded);
    return /[\p{C}\p{Z}]/u.test(key) ? encoded : key;
  } catch {
    return encoded;
  }
}
