// The rows in sight: as their density from afar, and as dots from near.

import { isWithin } from "./frame.js";

const MOST_DOTS = 30000, MOST_DOTS_IN_SPACE = 150000;
const PIXELS_TO_A_BIN = 1.5;
const SLATE = [77, 111, 148], GREY = [154, 154, 154];

/** Return the layer of the rows within `bounds`, and the words for it. */
export function rowsLayer(data, frame, { itemOf }, bounds, zoom) {
  const seen = new Int32Array(data.member.length);
  let count = 0;
  for (let i = 0; i < seen.length; i++) if (isWithin(bounds, frame.rows, 3 * i)) seen[count++] = i;
  const isCluster = data.noun === "cluster";
  const itemAt = (row) => isCluster ? itemOf[data.member[row]] : undefined;
  const style = {
    itemAt,
    colorAt: (row) => itemAt(row)?.color ?? (isCluster || data.faces ? GREY : SLATE),
  };
  if (!frame.isSpace && count > MOST_DOTS) {
    return [
      densityLayer(data, frame, style, seen.subarray(0, count), bounds, zoom),
      count,
      "density",
    ];
  }
  const stride = Math.max(Math.ceil(count / MOST_DOTS_IN_SPACE), 1);
  const some = seen.subarray(0, count).filter((_, k) => k % stride === 0);
  return [dotsLayer(data, frame, style, some), some.length, "dots"];
}

function quantile(values, share) {
  const stride = Math.ceil(values.length / 20000);
  const some = values.filter((value, k) => k % stride === 0 && value > 0).sort();
  return some[Math.floor(share * some.length)] ?? 1;
}

function dotsLayer(data, frame, { itemAt, colorAt }, rows) {
  const places = new Float32Array(3 * rows.length), colors = new Uint8Array(4 * rows.length);
  const heavy = data.hasUnevenRows && quantile(data.weight, 0.8);
  const opacity = (data.noun === "cluster" ? 215 : 150) * Math.min((30000 / rows.length) ** 0.3, 1);
  rows.forEach((row, k) => {
    for (let axis = 0; axis < 3; axis++) places[3 * k + axis] = frame.rows[3 * row + axis];
    colors.set(colorAt(row), 4 * k);
    colors[4 * k + 3] = opacity * (heavy ? Math.min(Math.sqrt(data.weight[row] / heavy), 1) : 1);
  });
  const attributes = {
    getPosition: { value: places, size: 3 },
    getFillColor: { value: colors, size: 4, normalized: true },
  };
  return new deck.ScatterplotLayer({
    id: "dots",
    data: { length: rows.length, attributes },
    radiusUnits: "pixels",
    getRadius: Math.min(Math.max(150 / Math.sqrt(rows.length), data.faces ? 0.8 : 1.1), 3.5),
    billboard: true,
    parameters: { depthWriteEnabled: false },
    pickable: data.noun === "cluster",
    pointedAt: ({ index }) => [itemAt(rows[index])],
  });
}

function densityLayer(data, frame, { itemAt, colorAt }, rows, [x, y], zoom) {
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
    image.data[4 * bin + 3] = 255 * (0.35 + 0.65 * Math.sqrt(tone));
  });
  const itemNear = ([across, down]) => {
    for (const step of [0, 1, -1, width, -width, 2, -2, 2 * width, -2 * width]) {
      const row = lastRows[down * width + across + step];
      if (row >= 0) return itemAt(row);
    }
  };
  return new deck.BitmapLayer({
    id: "density",
    image,
    bounds: [x[0], y[0], x[0] + width / scale, y[0] + height / scale],
    textureParameters: { minFilter: "nearest", magFilter: "nearest" },
    parameters: { depthWriteEnabled: false },
    pickable: data.noun === "cluster",
    pointedAt: ({ bitmap }) => [bitmap && itemNear(bitmap.pixel)],
  });
}
