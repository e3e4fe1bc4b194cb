// The clusters, curves or sheets at one place of the slider.

import { column, coordinate, rounded } from "./data.js";

export const RED = [215, 38, 61];
const MOST_STOPS = 80;

/** Return the values that the slider takes, and the place of the result's own. */
export function sliderStops(data) {
  if (data.rank) {
    const all = Array.from(data.rank.slice().sort(), (rank) => rank + 1);
    const spaced = (_, k) => all[Math.round(all.length ** (k / MOST_STOPS)) - 1];
    const some = all.length > MOST_STOPS ? Array.from({ length: MOST_STOPS + 1 }, spaced) : all;
    const stable = data.levels.filter((level) => level < all.at(-1));
    const stops = [...new Set([...some, ...stable])].sort((a, b) => a - b);
    return { stops, own: stops.length - 1 };
  }
  if (!data.significance) return { stops: [], own: 0 };
  const low = Math.max(data.least, 0.5);
  const high = data.significance.reduce((a, b) => Math.max(a, b), low);
  const spaced = (_, k) => +(low * (high / low) ** ((k + 1) / MOST_STOPS)).toPrecision(3);
  return {
    stops: [...new Set([data.least, ...Array.from({ length: MOST_STOPS }, spaced)])],
    own: 0,
  };
}

export function colorOf(data, number) {
  const packed = data.colors.at(number);
  return [packed & 255, (packed >> 8) & 255, packed >> 16];
}

/**
 * Return the items at a `level`, or the result's own for null, and the item of each stored one.
 * Clusters that are joined are numbered anew by size, as the command would.
 */
export function itemsAt(data, level) {
  const count = data.size?.length ?? 0;
  const leaders = Int32Array.from({ length: count }, (_, id) => id);
  const sizes = Float64Array.from(data.size ?? []);
  const joins = level !== null && data.rank;
  if (joins) {
    for (const id of leaders.slice().sort((a, b) => data.rank[a] - data.rank[b])) {
      if (data.rank[id] < level || data.parent[id] < 0) continue;
      leaders[id] = leaders[data.parent[id]];
      sizes[leaders[id]] += sizes[id];
    }
  }
  const stays = (id) =>
    joins ? leaders[id] === id : level === null || data.significance[id] >= level;
  const ids = [...leaders.keys()].filter(stays);
  if (joins) ids.sort((a, b) => sizes[b] - sizes[a]);
  const own = new Array(count);
  const items = ids.map((id, place) => {
    const number = joins ? place : id;
    const color = data.noun === "filament" ? RED : colorOf(data, number);
    const [measure, significance] = [data.measure?.[id], data.significance?.[id]];
    return own[id] = { id, number, color, size: sizes[id], measure, significance };
  });
  return { items, itemOf: Array.from(leaders, (leader) => own[leader]) };
}

/** Return the heading of each field that the items have. */
export function fieldsOf(data) {
  return {
    number: "no.",
    size: data.isWeighted ? "weight" : "rows",
    ...data.measure && { measure: data.noun === "sheet" ? "area" : "length" },
    ...data.significance && { significance: "significance" },
  };
}

/** Say what an item is. Its place is a cluster's mode, or else the `vertex` that is pointed at. */
export function describe(data, frame, item, vertex) {
  const lines = Object.entries(fieldsOf(data)).slice(1).map(([field, name]) =>
    `${name}: ${rounded(item[field])}`
  );
  const features = [...data.axes.keys()].slice(data.firstFeature, data.featureEnd);
  const shown = frame.axes.filter((axis) => features.includes(axis));
  for (const axis of shown.length ? shown : features.slice(0, 3)) {
    const value = data.origins[axis] + column(data, data.vertices, axis)[vertex ?? item.id];
    lines.push(`${data.axes[axis]}: ${coordinate(value, data.spans[axis] / 1e5)}`);
  }
  return [`${data.noun} ${item.number}`, ...lines].join("\n");
}
