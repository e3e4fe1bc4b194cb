// The two or three axes that are shown, and the way from their values to the scene.

import { column } from "./data.js";

/** The longest side of the scene. */
export const SIDE = 1000;
export const RADIAN = Math.PI / 180;

// Mercator's projection keeps shapes, and leaves longitude and latitude as the axes.
const mercator = (latitude) =>
  Math.asinh(Math.tan(RADIAN * Math.min(Math.max(latitude, -89.9), 89.9))) / RADIAN;
const latitudeAt = (y) => Math.atan(Math.sinh(RADIAN * y)) / RADIAN;
const isMap = (data, axes) => data.isSphere && axes.includes(0) && axes.includes(1);

export function suitsScale(data, axes) {
  const spans = axes.map((axis) => data.spans[axis]);
  const isSquare = Math.max(...spans) <= data.mostStretch * Math.min(...spans);
  const areLengths = axes.every((axis) => axis < data.featureEnd && !data.times[axis]);
  return data.isSphere ? isMap(data, axes) : data.isToScale || (isSquare && areLengths);
}

/** Return for each axis the way from its values to lengths, the way back, and its unit. */
function layOut(data, axes, isToScale) {
  const isProjected = isToScale && isMap(data, axes);
  const stretch = isProjected ? 1 / Math.cos(RADIAN * Math.min(Math.abs(data.origins[1]), 80)) : 1;
  return axes.map((axis) => {
    const isLatitude = isProjected && axis === 1, same = (x) => x;
    const [forth, back] = isLatitude ? [mercator, latitudeAt] : [same, same];
    let ends = [-0.5, 0.5].map((share) => data.origins[axis] + share * data.spans[axis]);
    // The poles are infinitely far, so the whole sky opens without them.
    if (isLatitude && data.spans[1] > 40) ends = ends.map((x) => Math.min(Math.max(x, -80), 80));
    const [low, high] = ends.map(forth);
    const unit = !isToScale ? 0 : data.isSphere && axis > 1 ? stretch * data.arcs[axis] : 1;
    return { axis, forth, back, middle: (low + high) / 2, span: high - low || 1, unit, isLatitude };
  });
}

export function makeFrame(data, axes, isToScale) {
  const ways = layOut(data, axes, isToScale);
  const longest = Math.max(...ways.map(({ span, unit }) => span * unit));
  ways.forEach((way, k) => {
    way.scale = way.unit ? SIDE * way.unit / longest : (isToScale ? 0.4 : 1) * SIDE / way.span;
    if (k && data.isDepth[way.axis]) way.scale *= -1;
    way.toScene = (value) => (way.forth(value) - way.middle) * way.scale;
    way.fromScene = (x) => way.back(x / way.scale + way.middle);
    way.period = Math.abs(data.periods[way.axis] * way.scale);
  });
  const inScene = (places = new Float32Array()) => {
    const scene = new Float32Array(3 * places.length / data.axes.length);
    ways.forEach(({ axis, toScene }, k) =>
      column(data, places, axis).forEach((x, i) =>
        scene[3 * i + k] = toScene(x + data.origins[axis])
      )
    );
    return scene;
  };
  const latitude = ways.findIndex((way) => way.isLatitude);
  /** Return the scene's length for one of the input's at a `place`, if all axes have one. */
  const unitAt = (place) =>
    SIDE / longest /
    (latitude < 0 ? 1 : Math.cos(RADIAN * ways[latitude].fromScene(place[latitude])));
  const hasUnit = ways.every((way) => way.unit && way.axis >= data.firstFeature) &&
    (!data.isSphere || latitude >= 0);
  return {
    axes,
    ways,
    isSpace: axes.length === 3,
    sides: ways.map(({ span, scale }) => span * Math.abs(scale)),
    unitAt: hasUnit ? unitAt : null,
    rows: inScene(data.rows),
    vertices: inScene(data.vertices),
    junctions: inScene(data.junctions),
  };
}

export const pointAt = (scene, i) => [scene[3 * i], scene[3 * i + 1], scene[3 * i + 2]];

/** Move everything by whole periods to lie about the `target`; tell whether anything may have. */
export function rollFrame(data, frame, target) {
  const isFar = (way, k) => way.period && !(Math.abs(target[k] - way.centre) < way.period / 16);
  if (!frame.ways.some(isFar)) return false;
  frame.ways.forEach((way, k) => {
    if (!way.period) return;
    way.centre = target[k];
    const turns = (x) => way.period * Math.round((x - way.centre) / way.period);
    for (const scene of [frame.rows, frame.junctions, ...data.owner ? [] : [frame.vertices]]) {
      for (let at = k; at < scene.length; at += 3) scene[at] -= turns(scene[at]);
    }
    // A curve or a sheet moves as a whole.
    const sums = new Float64Array(2 * (data.field_size?.length ?? 0));
    data.owner?.forEach((owner, i) => {
      sums[2 * owner] += frame.vertices[3 * i + k];
      sums[2 * owner + 1]++;
    });
    data.owner?.forEach((owner, i) =>
      frame.vertices[3 * i + k] -= turns(sums[2 * owner] / sums[2 * owner + 1]) || 0
    );
  });
  return true;
}

/** Give each item its `middle`, `halves` and `reach` in the scene, and the `anchor` of its label. */
export function placeItems(data, frame, { items, itemOf }) {
  const isCluster = data.noun === "cluster";
  const [scene, owners] = isCluster ? [frame.rows, data.member] : [frame.vertices, data.owner];
  for (const item of items) {
    const halfway = data.starts && (data.starts[item.id] + data.starts[item.id + 1]) >> 1;
    item.anchor = pointAt(frame.vertices, isCluster ? item.id : halfway ?? owners.indexOf(item.id));
    item.sums = [0, 0, 0, 0, 0, 0, 0];
  }
  owners?.forEach((owner, i) => {
    const { anchor, sums } = itemOf[owner] ?? {};
    if (!sums) return;
    frame.ways.forEach(({ period }, k) => {
      let way = scene[3 * i + k] - anchor[k];
      if (period) way -= period * Math.round(way / period);
      // A cluster is measured by its moments, and a ridge by its box.
      if (isCluster) sums[k] += way, sums[k + 3] += way * way;
      else sums[k] = Math.min(sums[k], way), sums[k + 3] = Math.max(sums[k + 3], way);
    });
    sums[6]++;
  });
  for (const item of items) {
    const { anchor, sums } = item, count = sums[6] || 1;
    const means = anchor.map((_, k) => isCluster ? sums[k] / count : (sums[k] + sums[k + 3]) / 2);
    item.middle = anchor.map((x, k) => x + means[k]);
    item.halves = means.map((mean, k) =>
      isCluster ? 3 * Math.sqrt(Math.max(sums[k + 3] / count - mean ** 2, 0)) : sums[k + 3] - mean
    );
    if (!Math.hypot(...item.halves)) {
      item.halves = Array(3).fill(SIDE / 10 / Math.sqrt(items.length));
    }
    item.reach = Math.hypot(...item.halves) / (isCluster ? 1.5 : 1);
    if (data.faces) item.anchor = item.middle;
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
