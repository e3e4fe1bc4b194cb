// All that is no part of the scene: the list, the menus, the ticks, the scale bar and the tip.
// The user's text only ever becomes `textContent`.

import { axisText, element, rounded, roundStep } from "./data.js";
import { fieldText, headingsOf } from "./items.js";

const LINES_AT_ONCE = 100, MOST_KEYS = 12, KM_PER_DEGREE = 111.195;

function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Fill in a menu with the `names`, after any word for none of them. It hides if it has none. */
function offer(id, names, none, chosen) {
  if (none) element(id).append(new Option(none, ""));
  names.forEach((name, k) => element(id).append(new Option(name, k)));
  element(id).value = chosen;
  element(id).parentElement.hidden = !names.length;
}

export const chosen = (id) => element(id).value === "" ? null : Number(element(id).value);

/** A third axis turns the map into space. */
export function offerMenus(data) {
  const has3 = data.axes.length > 2;
  offer("x", data.axes, "", 0);
  offer("y", data.axes, "", 1);
  offer("z", has3 ? data.axes : [], "none", has3 && data.opensInSpace ? 2 : "");
  offer("paint", data.shown.map(({ name }) => name), data.noun || "nothing", "");
  offer("group", data.groups ?? [], "all", data.groups ? data.field_group?.[0] ?? 0 : "");
  element("by").textContent = data.by;
}

export function showKey(shown, palette) {
  const last = (shown?.values.length ?? 1) - 2;
  const codes = shown?.isOrdered
    ? [0, 1, 2, 3, 4].map((k) => Math.round(k * last / 4))
    : [...Array(Math.min(last + 1, MOST_KEYS)).keys()];
  element("key").replaceChildren(
    ...codes.map((code) => {
      const entry = make("span", {}, shown.values[code]);
      entry.style.borderColor = `rgb(${palette[code]})`;
      return entry;
    }),
    codes.at(-1) < last ? `and ${rounded(last + 1 - codes.length)} more` : "",
  );
}

/** Return the functions that show items in a list, and mark one. It sorts, searches and grows. */
export function makeList(data, choose, matches) {
  const list = element("list"), body = list.querySelector("tbody");
  const fields = Object.entries(headingsOf(data));
  let all = [], items = [], marked, [key, sign] = ["number", 1];

  function showMore() {
    for (const item of items.slice(body.rows.length, body.rows.length + LINES_AT_ONCE)) {
      const cells = fields.map(([field]) => make("td", {}, fieldText(item, field)));
      cells[0].style.borderColor = `rgb(${item.color})`;
      const onkeydown = (event) => event.key === "Enter" && choose(item);
      const line = {
        tabIndex: 0,
        ariaSelected: item === marked,
        onclick: () => choose(item),
        onkeydown,
      };
      body.append(make("tr", line, ...cells));
    }
  }

  function show(given = all) {
    all = given;
    const order = (a = -Infinity, b = -Infinity) => a < b ? -1 : +(a > b);
    items = matches(all, element("search").value.trim().toLowerCase());
    items = items.toSorted((a, b) => sign * order(a[key], b[key]));
    headings.forEach((heading, k) =>
      heading.ariaSort = fields[k][0] !== key ? null : sign > 0 ? "ascending" : "descending"
    );
    body.replaceChildren();
    list.scrollTop = 0;
    showMore();
  }

  function mark(item) {
    marked = item;
    [...body.rows].forEach((line, k) => line.ariaSelected = items[k] === item);
  }

  const headings = fields.map(([field, name]) => {
    const onclick = () => {
      [key, sign] = [field, field === key ? -sign : -1];
      show();
    };
    return make("th", {}, make("button", { onclick }, name));
  });
  list.querySelector("thead").append(make("tr", {}, ...headings));
  list.hidden = element("search").hidden = !data.field_size;
  list.onscroll = () => list.scrollTop + 2 * list.clientHeight > list.scrollHeight && showMore();
  element("search").oninput = () => show();
  return [show, mark];
}

export function drawTicks(data, frame, viewport) {
  const marks = [];
  const corners = [
    viewport.unproject([0, viewport.height]),
    viewport.unproject([viewport.width, 0]),
  ];
  (frame.isSpace ? [] : frame.ways).forEach(({ axis, toScene, fromScene }, k) => {
    const [from, to] = corners.map((corner) => corner[k]),
      pixels = k ? viewport.height : viewport.width;
    const [low, high] = [from, to].map(fromScene).sort((a, b) => a - b);
    const step = roundStep(
      (high - low) / pixels * (data.times[axis] && !k ? 170 : Math.min(110, pixels / 6)),
      data.times[axis],
    );
    marks.push(make("span", { className: `${"xy"[k]} name` }, data.axes[axis]));
    for (let count = 0; count < 40; count++) {
      const value = (Math.ceil(low / step) + count) * step;
      const at = (toScene(value) - from) / (to - from) * pixels;
      if (at < 40 || at > pixels - 25 || value > high) continue;
      const tick = make("span", { className: "xy"[k] }, axisText(data, axis, value, step));
      tick.style[k ? "top" : "left"] = `${k ? pixels - at : at}px`;
      marks.push(tick);
    }
  });
  element("ticks").replaceChildren(...marks);
  element("bar").hidden = frame.isSpace || !frame.unitAt;
  if (element("bar").hidden) return;
  // It holds in the middle of the view.
  const pixels = frame.unitAt(viewport.unproject([viewport.width / 2, viewport.height / 2])) *
    2 ** viewport.zoom;
  const length = roundStep(60 / pixels);
  element("bar").style.width = `${length * pixels}px`;
  element("bar").textContent = rounded(length) + (data.isSphere ? "°" : "") +
    (data.isEarth ? ` = ${rounded(length * KM_PER_DEGREE)} km` : "");
}

export function showLines(id, lines) {
  return Object.assign(element(id), { hidden: !lines.length, textContent: lines.join("\n") });
}

export function showTip(lines, x, y) {
  const tip = showLines("tip", lines), { clientWidth, clientHeight } = tip.parentElement;
  const isBelow = y + 14 + tip.offsetHeight <= clientHeight;
  tip.style.left = `${Math.min(x + 14, clientWidth - tip.offsetWidth)}px`;
  tip.style.top = `${isBelow ? y + 14 : Math.max(y - 14 - tip.offsetHeight, 0)}px`;
}
