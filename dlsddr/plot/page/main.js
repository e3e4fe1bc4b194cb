// Keep the scene in step with the view and the controls.

import { counted, element, load, rounded } from "./data.js";
import { boundsOf, makeFrame, placeItems, rollFrame, suitsScale } from "./frame.js";
import { fieldText, itemLines, itemsAt, paletteOf, rowLines, typicalLines } from "./items.js";
import { fixedLayers, markLayers } from "./layers.js";
import { chosen, drawTicks, makeList, offerMenus, showKey, showLines, showTip } from "./panel.js";
import { rowsLayers } from "./rows.js";

// In milliseconds. The rows are drawn anew only once the view has come to rest.
const REST = 90, FLIGHT = 700;
const PICKING_RADIUS = 5;

function start(data) {
  const map = element("map"), slider = element("slider"), isCluster = data.noun === "cluster";
  // The result's own clusters are the finest, and its own ridges the faintest.
  const stops = isCluster ? [...data.levels.keys(), null] : [null, ...data.levels.keys()];
  const [showList, markLine] = makeList(data, flyTo, matches);
  let frame, cut, fixed, view, timer, paint, marked, pointer;

  const scene = new deck.Deck({
    parent: map,
    controller: { scrollZoom: { speed: 0.02 } },
    pickingRadius: PICKING_RADIUS,
    onViewStateChange: ({ viewState }) => look(viewState),
    onResize: redrawSoon,
    onError: fail,
    onHover: point,
    onClick: (info) => {
      const { item, row } = pointedAt(info);
      mark(item ?? cut.itemOf[data.member[row]], row);
    },
  });
  map.onpointermove = (event) => pointer = { x: event.offsetX, y: event.offsetY };
  map.onpointerleave = () => showTip([], 0, 0, pointer = undefined);

  const pointedAt = (info) => info?.layer?.props.pointedAt?.(info) ?? {};

  function point(info) {
    const { item, vertex, row } = pointedAt(info);
    const lines = item
      ? itemLines(data, frame, item, vertex)
      : row >= 0
      ? rowLines(data, frame, cut, row)
      : [];
    showTip(lines, info?.x, info?.y);
  }

  function mark(item, row) {
    markLine(marked = item);
    const own = row >= 0 ? [...rowLines(data, frame, cut, row), ""] : [];
    showLines("chosen", [
      ...own,
      ...item ? [`${data.noun} ${item.number}`, ...typicalLines(data, item)] : [],
    ]);
    fixed = fixedLayers(data, frame, cut, marked);
    redrawSoon();
  }

  /** Find items by their number or their text, or by the text of one of their rows. */
  function matches(items, query) {
    if (!query) return items;
    const found = new Set();
    data.shown.forEach(({ values }, k) => {
      const fits = values.map((value) => value.toLowerCase().includes(query));
      data[`shown${k}`].forEach((code, row) =>
        fits[code] && found.add(cut.itemOf[data.member[row]])
      );
    });
    const hasWord = (item) =>
      ["group", "change"].some((field) => fieldText(item, field).toLowerCase().includes(query));
    return items.filter((item) =>
      [item.number, item.stable_id].includes(+query) || hasWord(item) || found.has(item)
    );
  }

  function currentViewport() {
    const [width, height] = [map.clientWidth || 1, map.clientHeight || 1];
    return scene.props.views.makeViewport({ width, height, viewState: view });
  }

  function look(viewState) {
    view = viewState;
    scene.setProps({ viewState });
    drawTicks(data, frame, currentViewport());
    redrawSoon();
  }

  function redrawSoon() {
    delete document.body.dataset.drawn;
    showTip([], 0, 0);
    scene.setProps({ onAfterRender: () => {} });
    clearTimeout(timer);
    timer = setTimeout(redraw, REST);
  }

  function redraw() {
    if (rollFrame(data, frame, view.target)) {
      placeItems(data, frame, cut);
      fixed = fixedLayers(data, frame, cut, marked);
    }
    const viewport = currentViewport(), bounds = boundsOf(frame, viewport, view.target);
    const [rows, count, style] = rowsLayers(data, frame, cut, {
      bounds,
      zoom: viewport.zoom,
      paint,
      marked,
    });
    const [marks, labels] = markLayers(data, frame, cut, viewport, bounds, marked);
    const shown = element("rows").checked ? rows : [];
    // In space a sheet hides the rows behind it, and those before it are dots on it.
    const layers = frame.isSpace && data.faces ? [...fixed, ...shown] : [...shown, ...fixed];
    const onAfterRender = () => {
      scene.setProps({ onAfterRender: () => {} });
      timer = setTimeout(() => {
        // The pointer has stayed, but something else is under it.
        if (pointer) point(scene.pickObject({ ...pointer, radius: PICKING_RADIUS }));
        document.body.dataset.drawn = `${style} ${count} ${labels}`;
      });
    };
    scene.setProps({ layers: [...layers, ...marks], onAfterRender });
    drawTicks(data, frame, viewport);
    element("status").textContent = `${counted(count, "kept row")} in and around the view`;
  }

  function zoomToFit(sides) {
    const ratios = [map.clientWidth / sides[0], map.clientHeight / sides[1]];
    const inSpace = Math.min(map.clientWidth, map.clientHeight) / Math.hypot(...sides);
    return Math.log2((frame.isSpace ? 0.92 * inSpace : 0.92 * Math.min(...ratios)) || 0.6);
  }

  function viewAt(target, zoom) {
    const turn = frame.isSpace
      ? { rotationX: view?.rotationX ?? 25, rotationOrbit: view?.rotationOrbit ?? -30 }
      : {};
    return { target, zoom, minZoom: -12, maxZoom: 20, ...turn };
  }

  function showAll() {
    view = undefined;
    look(viewAt([0, 0, 0], zoomToFit(frame.sides)));
  }

  function flyTo(item) {
    mark(item);
    const [from, to] = [
      view,
      viewAt(item.middle, zoomToFit(item.halves.map((half) => 2.3 * half))),
    ];
    const began = performance.now(), zoom = currentViewport().zoom;
    const step = (now) => {
      const share = Math.sin(Math.PI / 2 * Math.min(Math.max(now - began, 0) / FLIGHT, 1)) ** 2;
      // The way shrinks with the scale, so the goal stays in sight while the view closes in.
      const left = (1 - share) * 2 ** -(share * Math.max(to.zoom - zoom, 0));
      const target = to.target.map((x, k) => x + left * ((from.target[k] ?? 0) - x));
      look(viewAt(target, zoom + share * (to.zoom - zoom)));
      if (share < 1) requestAnimationFrame(step);
    };
    step(began);
  }

  function changeCut() {
    const stop = stops[slider.value], level = data.levels[stop];
    cut = itemsAt(data, stop, chosen("group"));
    placeItems(data, frame, cut);
    showList(cut.items);
    mark(undefined);
    const found = data.noun ? counted(cut.items.length, data.noun) : "";
    const where = cut.group !== null ? " in this group; all have " : found && " in ";
    const kept = data.member.length < data.rowCount
      ? `, drawn from ${rounded(data.member.length)}`
      : "";
    element("summary").textContent = found + where + counted(data.rowCount, "row") + kept;
    element("level").textContent = stop === null
      ? "The result as it is"
      : isCluster
      ? `Joined into ${counted(level, "cluster")}`
      : `Least significance: ${level}`;
    showLines("command", stop === null ? [] : [data.commands[stop]]);
  }

  function changeFrame() {
    const axes = ["x", "y", "z"].map(chosen).filter((axis) => axis !== null);
    frame = makeFrame(data, axes, element("scale").checked);
    const views = frame.isSpace
      ? new deck.OrbitView({ id: "space", orbitAxis: "Z", fovy: 30, near: 0.02, far: 200 })
      : new deck.OrthographicView({ id: "plane", flipY: false });
    scene.setProps({ views, layers: [] });
    element("about-view").hidden = axes[0] >= data.firstFeature && axes[1] >= data.firstFeature;
    changeCut();
    showAll();
  }

  function changeAxes() {
    element("scale").checked = suitsScale(
      data,
      ["x", "y", "z"].map(chosen).filter((axis) => axis !== null),
    );
    changeFrame();
  }

  function changePaint() {
    const shown = data.shown[chosen("paint")];
    paint = shown && { codes: data[`shown${chosen("paint")}`], palette: paletteOf(data, shown) };
    showKey(shown, paint?.palette);
    redrawSoon();
  }

  document.title = element("title").textContent = data.title;
  offerMenus(data);
  element("cut").hidden = stops.length < 2;
  element("about").hidden = !("significance" in data.fields);
  Object.assign(slider, { max: stops.length - 1, value: stops.indexOf(null), oninput: changeCut });
  const stable = data.stableLevels.map((level) => data.levels.indexOf(level)).filter((stop) =>
    stop >= 0
  );
  element("stable").append(...stable.map((stop) => new Option("", stop)));
  for (const id of "xyz") element(id).onchange = changeAxes;
  element("group").onchange = changeCut;
  element("paint").onchange = changePaint;
  element("scale").onchange = changeFrame;
  element("rows").onchange = redrawSoon;
  element("reset").onclick = () => showAll(mark(undefined));
  changeAxes();
}

function fail(error) {
  showLines("failure", [
    "The map cannot be drawn.",
    "It needs a recent browser with WebGL 2: switch on hardware acceleration, or try another browser.",
    "For a still picture, run: dlsddr plot RESULT picture.png",
    `(${error.message})`,
  ]);
  element("status").hidden = true;
}

if (document.createElement("canvas").getContext("webgl2")) load().then(start).catch(fail);
else fail(new Error("This browser offers no WebGL 2."));
