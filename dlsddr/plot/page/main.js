// Keep the scene in step with the view and the controls.

import { counted, element, load, rounded } from "./data.js";
import { boundsOf, makeFrame, placeItems, suitsScale } from "./frame.js";
import { describe, itemsAt, sliderStops } from "./items.js";
import { fixedLayers, markLayers } from "./layers.js";
import { chosenAxes, drawTicks, makeList, offerAxes, showTip } from "./panel.js";
import { rowsLayer } from "./rows.js";

// In milliseconds. The rows are drawn anew only once the view has come to rest.
const REST = 90, FLIGHT = 700;

function start(data) {
  const map = element("map"), slider = element("slider"), { stops, own } = sliderStops(data);
  const showList = makeList(data, flyTo);
  let frame, cut, fixed, view, timer;

  const scene = new deck.Deck({
    parent: map,
    controller: { scrollZoom: { speed: 0.02 } },
    pickingRadius: 5,
    onViewStateChange: ({ viewState }) => look(viewState),
    onResize: redrawSoon,
    onError: fail,
    onHover: (info) => {
      const [item, vertex] = info.layer?.props.pointedAt?.(info) ?? [];
      showTip(item && describe(data, frame, item, vertex), info.x, info.y);
    },
  });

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
    scene.setProps({ onAfterRender: () => {} });
    clearTimeout(timer);
    timer = setTimeout(redraw, REST);
  }

  function redraw() {
    const viewport = currentViewport(), bounds = boundsOf(frame, viewport, view.target);
    const [rows, count, style] = rowsLayer(data, frame, cut, bounds, viewport.zoom);
    const [marks, labels] = markLayers(data, frame, cut, viewport, bounds);
    const shown = element("rows").checked && rows;
    // In space a sheet hides the rows behind it, and those before it are dots on it.
    const layers = frame.isSpace && data.faces ? [...fixed, shown] : [shown, ...fixed];
    const onAfterRender = () => document.body.dataset.drawn ??= `${style} ${count} ${labels}`;
    scene.setProps({ layers: [...layers, ...marks], onAfterRender });
    drawTicks(data, frame, viewport);
    element("status").textContent = `${counted(count, "kept row")} in and around the view`;
  }

  function zoomToFit(sides) {
    const ratios = [map.clientWidth / sides[0], map.clientHeight / sides[1]];
    const inSpace = Math.min(map.clientWidth, map.clientHeight) / Math.hypot(...sides);
    return Math.log2((frame.isSpace ? inSpace : 0.92 * Math.min(...ratios)) || 0.6);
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
    const [from, to] = [
      view,
      viewAt(item.middle, zoomToFit(frame.sides.map(() => 3 * item.radius))),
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
    const level = stops[slider.value], isOwn = stops.length < 2 || +slider.value === own;
    cut = itemsAt(data, isOwn ? null : level);
    placeItems(data, frame, cut);
    fixed = fixedLayers(data, frame, cut);
    showList(cut.items);
    const found = data.noun ? `${counted(cut.items.length, data.noun)} in ` : "";
    const kept = data.member.length < data.rowCount
      ? `, drawn from ${rounded(data.member.length)}`
      : "";
    element("summary").textContent = found + counted(data.rowCount, "row") + kept;
    element("level").textContent = data.rank
      ? `Level of the tree: ${rounded(level)}`
      : `Least significance: ${level}`;
    element("command").textContent = `${data.command} ${level}`;
    redrawSoon();
  }

  function changeFrame() {
    frame = makeFrame(data, chosenAxes(), element("scale").checked);
    const views = frame.isSpace
      ? new deck.OrbitView({ id: "space", orbitAxis: "Z", fovy: 30, near: 0.02, far: 200 })
      : new deck.OrthographicView({ id: "plane", flipY: false });
    scene.setProps({ views, layers: [] });
    changeCut();
    showAll();
  }

  function changeAxes() {
    element("scale").checked = suitsScale(data, chosenAxes());
    changeFrame();
  }

  document.title = element("title").textContent = data.title;
  offerAxes(data);
  element("cut").hidden = stops.length < 2;
  Object.assign(slider, { max: stops.length - 1, value: own, oninput: changeCut });
  element("stable").append(...data.levels.map((level) => new Option("", stops.indexOf(level))));
  element("axes").onchange = changeAxes;
  element("scale").onchange = changeFrame;
  element("rows").onchange = redrawSoon;
  element("reset").onclick = showAll;
  changeAxes();
}

function fail(error) {
  element("status").textContent =
    `This page needs a recent browser with WebGL 2 (${error.message}).`;
  console.error(error);
}

load().then(start).catch(fail);
