// The two or three axes that are shown, and the way from their values to the scene.

import { column } from "./data.js";

/** The longest side of the scene. */
export const SIDE = 1000;

export function suitsScale(data, axes) {
  const spans = axes.map((axis) => data.spans[axis]);
  const isSquare = Math.max(...spans) <= data.mostStretch * Math.min(...spans);
  return data.isToScale || (isSquare && axes.every((axis) => axis < data.featureEnd));
}

export function makeFrame(data, axes, isToScale) {
  const longest = Math.max(...axes.map((axis) => data.spans[axis]));
  const scales = axes.map((axis) => SIDE / (isToScale ? longest : data.spans[axis]));
  if (data.isDepth[axes[2]]) scales[2] *= -1;
  const inScene = (places = new Float32Array()) => {
    const scene = new Float32Array(3 * places.length / data.axes.length);
    axes.forEach((axis, k) =>
      column(data, places, axis).forEach((x, i) => scene[3 * i + k] = x * scales[k])
    );
    return scene;
  };
  return {
    axes,
    scales,
    isSpace: axes.length === 3,
    sides: axes.map((axis, k) => data.spans[axis] * Math.abs(scales[k])),
    rows: inScene(data.rows),
    vertices: inScene(data.vertices),
    junctions: inScene(data.junctions),
  };
}

export const pointAt = (scene, i) => [scene[3 * i], scene[3 * i + 1], scene[3 * i + 2]];

/** Give each item its `middle` and `radius` in the scene, and the `anchor` of its label. */
export function placeItems(data, frame, { items, itemOf }) {
  const isCluster = data.noun === "cluster";
  const [scene, owners] = isCluster ? [frame.rows, data.member] : [frame.vertices, data.owner];
  const sums = new Float64Array(5 * itemOf.length);
  const vertices = new Int32Array(itemOf.length);
  owners?.forEach((owner, i) => {
    const id = itemOf[owner]?.id;
    if (id === undefined) return;
    for (let k = 0; k < 3; k++) {
      sums[5 * id + k] += scene[3 * i + k];
      sums[5 * id + 3] += scene[3 * i + k] ** 2;
    }
    sums[5 * id + 4] += 1;
    vertices[id] = i;
  });
  for (const item of items) {
    const [x, y, z, squares, count] = sums.subarray(5 * item.id, 5 * item.id + 5);
    // A curve's vertices follow each other, so this is the one in its middle.
    const halfway = vertices[item.id] - (data.starts ? count >> 1 : 0);
    item.anchor = pointAt(frame.vertices, isCluster ? item.id : halfway);
    item.middle = count ? [x / count, y / count, z / count] : item.anchor;
    if (data.faces) item.anchor = item.middle;
    const spread = Math.sqrt(Math.max(squares / count - Math.hypot(...item.middle) ** 2, 0));
    item.radius = count > 1 && spread ? 2 * spread : SIDE / 10 / Math.sqrt(items.length);
  }
}

/** Return the box of the scene that a `viewport` shows, and a margin around it. */
export function boundsOf(frame, viewport, target) {
  const [x, y] = [viewport.width, viewport.height].map((side) => 0.6 * side / 2 ** viewport.zoom);
  const halves = frame.isSpace ? Array(3).fill(1.5 * Math.max(x, y)) : [x, y, Infinity];
  return halves.map((half, k) => [(target[k] ?? 0) - half, (target[k] ?? 0) + half]);
}

export const isWithin = ([x, y, z], scene, at) =>
  scene[at] >= x[0] && scene[at] <= x[1] && scene[at + 1] >= y[0] && scene[at + 1] <= y[1] &&
  scene[at + 2] >= z[0] && scene[at + 2] <= z[1];
