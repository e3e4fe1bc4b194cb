// The rows in sight: as their density from afar, and as dots from near.

import { isWithin } from "./frame.js";
import { GREY, SLATE } from "./items.js";

const MOST_DOTS = 60000, MOST_DOTS_IN_SPACE = 150000;
const PIXELS_TO_A_BIN = 1.5;
// A cluster is small below this share of the rows in sight. Such rows stand out, if they are few.
const SMALL = 0.01, ALL_SMALL = 0.15, MOST_BOLD = 20000;

/**
 * Return the layers of the rows within `bounds`, their number, and how they are drawn.
 * `paint` is a column's codes with their palette, and `marked` an item beside which the rest fade.
 */
export function rowsLayers(data, frame, { itemOf, group }, { bounds, zoom, paint, marked }) {
  const all = new Int32Array(data.member.length), counts = new Int32Array(itemOf.length + 1);
  const isCluster = data.noun === "cluster", itemAt = (row) => itemOf[data.member[row]];
  let count = 0;
  for (let i = 0; i < all.length; i++) {
    if (!isWithin(bounds, frame.rows, 3 * i) || (group !== null && data.group[i] !== group)) {
      continue;
    }
    all[count++] = i;
    counts[itemAt(i)?.number ?? itemOf.length]++;
  }
  const ownColor = (row) => isCluster ? itemAt(row)?.color ?? GREY : data.faces ? GREY : SLATE;
  const colorAt = paint ? (row) => paint.palette[paint.codes[row]] : ownColor;
  const fade = (row) => marked && itemAt(row) !== marked ? 0.35 : 1;
  const seen = all.subarray(0, count), layers = [];
  const style = !frame.isSpace && count > MOST_DOTS ? "density" : "dots";
  const some = thinnedTo(seen, MOST_DOTS_IN_SPACE);
  if (style === "dots") layers.push(dotsLayer("dots", data, frame, colorAt, fade, some));
  else layers.push(densityLayer(data, frame, colorAt, fade, seen, bounds, zoom));
  const bold = seen.filter((row) =>
    isCluster && !paint && counts[itemAt(row)?.number] < SMALL * count
  );
  if (bold.length <= ALL_SMALL * count) {
    layers.push(dotsLayer("bold", data, frame, colorAt, fade, thinnedTo(bold, MOST_BOLD), true));
  }
  return [layers, style === "dots" ? some.length : count, style];
}

function thinnedTo(rows, most) {
  const stride = Math.max(Math.ceil(rows.length / most), 1);
  return rows.filter((_, k) => k % stride === 0);
}

function quantile(values, share) {
  const stride = Math.ceil(values.length / 20000);
  const some = values.filter((value, k) => k % stride === 0 && value > 0).sort();
  return some[Math.floor(share * some.length)] ?? 1;
}

function dotsLayer(id, data, frame, colorAt, fade, rows, isBold) {
  const places = new Float32Array(3 * rows.length), colors = new Uint8Array(4 * rows.length);
  const heavy = data.hasUnevenRows && quantile(data.weight, 0.8);
  const opacity = (data.noun === "cluster" ? 215 : 150) * Math.min((30000 / rows.length) ** 0.3, 1);
  rows.forEach((row, k) => {
    for (let axis = 0; axis < 3; axis++) places[3 * k + axis] = frame.rows[3 * row + axis];
    colors.set(colorAt(row), 4 * k);
    const share = heavy ? Math.min(Math.sqrt(data.weight[row] / heavy), 1) : 1;
    colors[4 * k + 3] = fade(row) * (isBold ? 255 : opacity * share);
  });
  const attributes = {
    getPosition: { value: places, size: 3 },
    getFillColor: { value: colors, size: 4, normalized: true },
  };
  return new deck.ScatterplotLayer({
    id,
    data: { length: rows.length, attributes },
    radiusUnits: "pixels",
    getRadius: isBold
      ? 2.2
      : Math.min(Math.max(150 / Math.sqrt(rows.length), data.faces ? 0.8 : 1.1), 3.5),
    billboard: true,
    parameters: { depthWriteEnabled: false },
    pickable: true,
    pointedAt: ({ index }) => ({ row: rows[index] }),
  });
}

function densityLayer(data, frame, colorAt, fade, rows, [x, y], zoom) {
  const scale = 2 ** zoom / PIXELS_TO_A_BIN;
  const [width, height] = [x, y].map(([low, high]) => Math.floor((high - low) * scale) + 1);
  const mass = new Float32Array(width * height), sums = new Float32Array(3 * mass.length);
  const lastRows = new Int32Array(mass.length).fill(-1);
  for (const row of rows) {
    const line = height - 1 - Math.floor((frame.rows[3 * row + 1] - y[0]) * scale);
    const bin = line * width + Math.floor((frame.rows[3 * row] - x[0]) * scale);
    const color = colorAt(row), weight = data.weight[row];
    for (let k = 0; k < 3; k++) sums[3 * bin + k] += weight * color[k];
    mass[bin] += weight;
    lastRows[bin] = row;
  }
  const image = new ImageData(width, height), low = quantile(mass, 0.05);
  const range = Math.log(Math.max(quantile(mass, 0.995) / low, 4));
  mass.forEach((weight, bin) => {
    if (!weight) return;
    const tone = Math.min(Math.max(Math.log(weight / low) / range, 0), 1);
    for (let k = 0; k < 3; k++) {
      image.data[4 * bin + k] = sums[3 * bin + k] / weight * (1 - 0.3 * tone ** 3);
    }
    image.data[4 * bin + 3] = 255 * fade(lastRows[bin]) * (0.45 + 0.55 * Math.sqrt(tone));
  });
  const rowNear = ([across, down]) => {
    for (const step of [0, 1, -1, width, -width, 2, -2, 2 * width, -2 * width]) {
      const row = lastRows[down * width + across + step];
      if (row >= 0) return row;
    }
  };
  return new deck.BitmapLayer({
    id: "density",
    image,
    bounds: [x[0], y[0], x[0] + width / scale, y[0] + height / scale],
    textureParameters: { minFilter: "nearest", magFilter: "nearest" },
    parameters: { depthWriteEnabled: false },
    pickable: true,
    pointedAt: ({ bitmap }) => ({ row: bitmap && rowNear(bitmap.pixel) }),
  });
}
