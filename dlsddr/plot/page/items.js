// The clusters, curves or sheets at one stop of the slider, their colours, and the words for them.

import { axisText, column, rounded } from "./data.js";

export const RED = [215, 38, 61], SLATE = [77, 111, 148], GREY = [154, 154, 154];
const SCALE = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [240, 215, 30]];
const LENGTHS = ["radius", "length", "width", "thickness"],
  ANGLES = ["azimuth", "plunge", "strike", "dip"];
const TYPICAL_ROWS = 3;

export function colorOf(data, number) {
  const packed = data.colors[number % (data.colors.length - 1)];
  return [packed & 255, (packed >> 8) & 255, packed >> 16];
}

/** Return the colour of each value of a column of the input. */
export function paletteOf(data, { values, isOrdered }) {
  return values.map((_, code) => {
    if (code === values.length - 1) return GREY;
    if (!isOrdered) return colorOf(data, code);
    const place = 3.999 * code / (values.length - 2), low = Math.floor(place);
    return SCALE[low].map((x, k) => x + (place - low) * (SCALE[low + 1][k] - x));
  });
}

/** Return the items of a `group` at a `stop`, and the item of each of the result's own. */
export function itemsAt(data, stop, group) {
  const count = data.field_size?.length ?? 0, items = [], itemOf = new Array(count);
  for (let id = 0; id < count; id++) {
    const number = stop === null ? id : data.cutNumbers[stop * count + id];
    if (number < 0 || (group !== null && data.field_group[id] !== group)) continue;
    const known = items[number];
    if (known) {
      // Sizes add up. The rest is known only of an item that is as the result has it.
      for (const field in data.fields) {
        if (["size", "length"].includes(field)) known[field] += data[`field_${field}`][id];
        else if (field !== "significance") known[field] = undefined;
      }
    } else {
      const item = { id, number, color: data.noun === "filament" ? RED : colorOf(data, number) };
      for (const [field, words] of Object.entries(data.fields)) {
        item[field] = words ? words[data[`field_${field}`][id]] : data[`field_${field}`][id];
      }
      if (stop !== null) item.significance = data.cutSignificance[stop * count + id];
      items[number] = item;
    }
    itemOf[id] = items[number];
  }
  return { items: items.filter(Boolean), itemOf, group };
}

/** Return the heading of each field that the items have, with its unit if that is known. */
export function headingsOf(data) {
  const isArc = data.isSphere || data.isCosine, headings = { number: "no." };
  for (const field in data.fields) {
    const isAngle = ANGLES.includes(field) || (isArc && LENGTHS.includes(field));
    headings[field] = field + (isAngle ? " (°)" : isArc && field === "area" ? " (°²)" : "");
  }
  return { ...headings, size: data.isWeighted ? "weight" : "rows" };
}

export function fieldText(item, field) {
  const value = item[field] ?? "";
  return ["number", "stable_id"].includes(field) || typeof value === "string"
    ? String(value)
    : rounded(value);
}

function placeLines(data, frame, places, index, prefix = "") {
  const features = [...data.axes.keys()].slice(data.firstFeature, data.featureEnd);
  const shown = features.filter((axis) => features.length <= 8 || frame.axes.includes(axis));
  return (shown.length || prefix ? shown : features.slice(0, 3)).map((axis) => {
    const value = data.origins[axis] + column(data, places, axis)[index];
    return `${prefix}${data.axes[axis]}: ${axisText(data, axis, value, data.spans[axis] / 1e5)}`;
  });
}

/** Say what an item is. Its place is a cluster's mode, or else any `vertex` that is pointed at. */
export function itemLines(data, frame, item, vertex) {
  const facts = Object.entries(headingsOf(data)).slice(1).filter(([field]) =>
    fieldText(item, field)
  );
  const lines = facts.map(([field, name]) => `${name}: ${fieldText(item, field)}`);
  if (data.noun === "cluster") {
    lines.push(...placeLines(data, frame, data.vertices, item.id, "mode's "));
  }
  if (vertex >= 0) lines.push(...placeLines(data, frame, data.vertices, vertex));
  if (vertex >= 0 && data.widths) lines.push(`width here: ${rounded(data.widths[vertex])}`);
  return [`${data.noun} ${item.number}`, ...lines];
}

const numberOf = (data, row) => data.numberHigh[row] * 2 ** 30 + data.numberLow[row];
const shownOf = (data, row) => data.shown.map(({ values }, k) => values[data[`shown${k}`][row]]);

/** Say what a dot is: its own number and values, and where it belongs. */
export function rowLines(data, frame, { itemOf }, row) {
  const places = placeLines(data, frame, data.rows, row);
  return [
    data.numberLow ? `row ${numberOf(data, row)}` : "a kept row",
    ...shownOf(data, row).map((text, k) => `${data.shown[k].name}: ${text}`),
    ...data.noun ? [`${data.noun}: ${itemOf[data.member[row]]?.number ?? "none"}`] : [],
    ...data.isCosine ? ["scaled to length 1:"] : [],
    ...places,
  ];
}

/** A cluster's rows come in the order of their outlier scores. */
export function typicalLines(data, item) {
  const first = data.hasTypicalRows ? data.member.indexOf(item.id) : -1;
  const rows = Array.from({ length: first < 0 ? 0 : TYPICAL_ROWS }, (_, k) => first + k);
  const lines = rows.filter((row) => data.member[row] === item.id).map((row) =>
    [`row ${numberOf(data, row)}`, ...shownOf(data, row)].join(" · ")
  );
  return lines.length ? ["most typical:", ...lines] : [];
}
