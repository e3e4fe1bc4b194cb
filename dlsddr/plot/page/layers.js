// What is drawn over the rows. A layer's `pointedAt` gives the row, or the item and the
// vertex, under the pointer.

import { axisText, roundStep } from "./data.js";
import { isWithin, pointAt } from "./frame.js";
import { RED } from "./items.js";

const INK = [28, 36, 48], WHITE = [255, 255, 255];
const ON_TOP = { depthCompare: "always", depthWriteEnabled: false };
const LIGHT = [0.35, -0.55, 0.76];
// In pixels: the room of a label, the least radius of what gets one, and the room of a junction.
const LABEL_ROOM = 48, LEAST_CLUSTER = 7, LEAST_RIDGE = 70, JUNCTION_ROOM = 14;
const MOST_LABELS = 120, MOST_JUNCTIONS = 300;

/** Return the layers that do not change as the view moves. */
export function fixedLayers(data, frame, cut, marked) {
  const own = data.faces ? sheetLayers : data.starts ? curveLayers : () => [];
  return [...frame.isSpace ? boxLayers(data, frame) : [], ...own(data, frame, cut, marked)];
}

function curveLayers(data, frame, { itemOf }, marked) {
  const parts = [...itemOf.keys()].filter((id) => itemOf[id]);
  const line = {
    data: parts,
    getPath: (k) => frame.vertices.subarray(3 * data.starts[k], 3 * data.starts[k + 1]),
    widthUnits: "pixels",
    jointRounded: true,
    billboard: true,
    parameters: ON_TOP,
  };
  const pointedAt = ({ object, x, y, viewport }) => {
    let [vertex, least] = [0, Infinity];
    for (let v = data.starts[object]; v < data.starts[object + 1]; v++) {
      const [across, down] = viewport.project(pointAt(frame.vertices, v));
      const gap = Math.hypot(across - x, down - y);
      if (gap < least) [vertex, least] = [v, gap];
    }
    return { item: itemOf[object], vertex };
  };
  const getWidth = parts.length > 300 ? 1.4 : 2;
  const lit = { pickable: true, autoHighlight: true, highlightColor: INK, pointedAt };
  // The band reaches one standard deviation to either side.
  const band = data.widths && frame.unitAt && !frame.isSpace && {
    id: "widths",
    widthUnits: "common",
    getColor: [...RED, 45],
    getWidth: (id) =>
      Array.from(
        data.widths.subarray(data.starts[id], data.starts[id + 1]),
        (width, k) => 2 * width * frame.unitAt(pointAt(frame.vertices, data.starts[id] + k)),
      ),
  };
  const own = parts.filter((id) => itemOf[id] === marked);
  return [
    band && new deck.PathLayer({ ...line, ...band }),
    new deck.PathLayer({ ...line, ...lit, id: "curves", getColor: RED, getWidth }),
    new deck.PathLayer({ ...line, id: "marked", data: own, getColor: INK, getWidth: 4 }),
  ];
}

function sheetLayers(data, frame, { itemOf }, marked) {
  const faces = [...data.faceOwner.keys()].filter((face) => itemOf[data.faceOwner[face]]);
  const places = new Float32Array(9 * faces.length), colors = new Uint8Array(12 * faces.length);
  faces.forEach((face, k) => {
    const [a, b, c] = [0, 1, 2].map((corner) =>
      pointAt(frame.vertices, data.faces[3 * face + corner])
    );
    const [u, v] = [b, c].map((end) => end.map((x, axis) => x - a[axis]));
    const normal = [
      u[1] * v[2] - u[2] * v[1],
      u[2] * v[0] - u[0] * v[2],
      u[0] * v[1] - u[1] * v[0],
    ];
    // Both sides are lit, as an open sheet has no outside.
    const light = Math.abs(normal.reduce((sum, x, axis) => sum + x * LIGHT[axis], 0)) /
      (Math.hypot(...normal) || 1);
    const item = itemOf[data.faceOwner[face]];
    const color = (marked && item !== marked ? [215, 218, 224] : item.color).map((x) =>
      x * (0.55 + 0.45 * light)
    );
    const shaded = [
      ...color.map((x) => x + 0.3 * (255 - x) * light ** 4),
      frame.isSpace ? 255 : 130,
    ];
    places.set([...a, ...b, ...c], 9 * k);
    colors.set([...shaded, ...shaded, ...shaded], 12 * k);
  });
  const attributes = {
    getPolygon: { value: places, size: 3 },
    getFillColor: { value: colors, size: 4, normalized: true },
    indices: Uint32Array.from({ length: 3 * faces.length }, (_, k) => k),
  };
  const startIndices = Uint32Array.from({ length: faces.length + 1 }, (_, k) => 3 * k);
  return [
    new deck.SolidPolygonLayer({
      id: "sheets",
      data: { length: faces.length, startIndices, attributes },
      _normalize: false,
      parameters: { cullMode: "none" },
      pickable: true,
      pointedAt: ({ index }) => ({
        item: itemOf[data.faceOwner[faces[index]]],
        vertex: data.faces[3 * faces[index]],
      }),
    }),
  ];
}

function boxLayers(data, frame) {
  const corner = (bits) => frame.sides.map((side, k) => side * ((bits >> k & 1) - 0.5));
  const edges = [...Array(8).keys()].flatMap((bits) =>
    [1, 2, 4].filter((bit) => !(bits & bit)).map((bit) => [corner(bits), corner(bits | bit)])
  );
  // Each axis is marked on an edge of its own, with its name further out.
  const beside = (k, x, out) =>
    corner([0, 1, 0][k]).map((own, other) => other === k ? x : own + out * Math.sign(own));
  const names = frame.axes.map((axis, k) => ({
    text: data.axes[axis],
    position: beside(k, 0, 110),
  }));
  const ticks = frame.ways.flatMap(({ axis, toScene, fromScene }, k) => {
    const [low, high] = [-0.5, 0.5].map((share) => fromScene(share * frame.sides[k])).sort((a, b) =>
      a - b
    );
    const step = roundStep((high - low) / Math.max(frame.sides[k] / 170, 2), data.times[axis]);
    const values = Array.from({ length: 12 }, (_, count) => (Math.ceil(low / step) + count) * step);
    return values.filter((value) => value <= high).map((value) => ({
      text: axisText(data, axis, value, step),
      position: beside(k, toScene(value), 25),
      foot: beside(k, toScene(value), 0),
    }));
  });
  edges.push(...ticks.map(({ position, foot }) => [foot, position]));
  const ends = { getSourcePosition: (edge) => edge[0], getTargetPosition: (edge) => edge[1] };
  return [
    new deck.LineLayer({ id: "box", data: edges, ...ends, getColor: [200, 205, 215] }),
    textLayer("values", ticks, { getColor: [85, 102, 102], getSize: 11 }),
    textLayer("names", names, { getColor: INK }),
  ];
}

function textLayer(id, labels, style) {
  return new deck.TextLayer({
    id,
    data: labels,
    characterSet: "auto",
    fontFamily: "system-ui, sans-serif",
    fontSettings: { fontSize: 26 },
    getSize: 13,
    background: true,
    getBackgroundColor: [...WHITE, 190],
    backgroundPadding: [2, 0],
    parameters: ON_TOP,
    ...style,
  });
}

/** Keep each of `places` in turn that is on the screen, and has `room` there. */
function thinned(things, placeOf, viewport, room, most) {
  const kept = [], taken = [];
  for (const thing of things) {
    const [x, y] = viewport.project(placeOf(thing));
    if (x < 0 || y < 0 || x > viewport.width || y > viewport.height) continue;
    if (taken.some(([across, down]) => Math.hypot(across - x, down - y) < room)) continue;
    taken.push([x, y]);
    if (kept.push(thing) === most) break;
  }
  return kept;
}

function markerLayer(id, things, getPosition, getRadius, more) {
  const outline = { stroked: true, lineWidthUnits: "pixels", getLineWidth: 1.2, getLineColor: INK };
  const style = { radiusUnits: "pixels", getFillColor: WHITE, billboard: true, parameters: ON_TOP };
  return new deck.ScatterplotLayer({
    id,
    data: things,
    getPosition,
    getRadius,
    ...outline,
    ...style,
    ...more,
  });
}

/** Return the modes, junctions and labels for which the view has room. */
export function markLayers(data, frame, { items, itemOf }, viewport, bounds, marked) {
  const isCluster = data.noun === "cluster";
  const inSight = items.filter((item) => isWithin(bounds, item.anchor, 0));
  const least = inSight.length <= 30
    ? 0
    : (isCluster ? LEAST_CLUSTER : LEAST_RIDGE) / 2 ** viewport.zoom;
  const large = [...marked ? [marked] : [], ...inSight.filter((item) => item.reach >= least)];
  const labelled = thinned(large, (item) => item.anchor, viewport, LABEL_ROOM, MOST_LABELS);
  const labels = labelled.map((item) => ({ text: String(item.number), position: item.anchor }));
  const layers = [
    textLayer("labels", labels, { getColor: INK, getTextAnchor: "start", getPixelOffset: [7, -9] }),
  ];
  if (isCluster) {
    const pointing = { pickable: true, pointedAt: ({ object }) => ({ item: object }) };
    layers.unshift(
      markerLayer(
        "modes",
        labelled,
        (item) => item.anchor,
        (item) => item === marked ? 7 : 3,
        pointing,
      ),
    );
  } else if (data.ends) {
    const degrees = new Uint8Array(frame.junctions.length / 3);
    for (const id of [...itemOf.keys()].filter((id) => itemOf[id])) {
      for (const end of data.ends.subarray(2 * id, 2 * id + 2)) degrees[end]++;
    }
    const met = [...degrees.keys()].filter((k) =>
      degrees[k] > 2 && isWithin(bounds, frame.junctions, 3 * k)
    );
    const placeOf = (k) => pointAt(frame.junctions, k);
    const shown = met.length > MOST_JUNCTIONS
      ? []
      : thinned(met, placeOf, viewport, JUNCTION_ROOM, Infinity);
    layers.unshift(markerLayer("junctions", shown, placeOf, 2.5));
  }
  return [layers, labels.length];
}
