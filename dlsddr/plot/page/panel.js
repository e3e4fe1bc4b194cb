// All that is no part of the scene: the list, the axes' menus, the ticks and the tip.
// The user's text only ever becomes `textContent`.

import { coordinate, element, rounded } from "./data.js";
import { fieldsOf } from "./items.js";

const LINES_AT_ONCE = 100;

function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Fill in the menus of the axes. A third turns the map into space. */
export function offerAxes(data) {
  ["x", "y", "z"].forEach((id, k) => {
    const options = data.axes.map((name, axis) => new Option(name, axis));
    element(id).append(...k === 2 ? [new Option("none", "")] : [], ...options);
    element(id).value = k < 2 || (data.opensInSpace && data.axes.length > 2) ? k : "";
  });
  element("z").disabled = data.axes.length < 3;
}

export const chosenAxes = () =>
  ["x", "y", "z"].map((id) => element(id).value).filter(Boolean).map(Number);

/** Return the function that shows items in a list, which sorts by any field and grows on scrolling. */
export function makeList(data, flyTo) {
  const list = element("list"),
    body = list.querySelector("tbody"),
    fields = Object.entries(fieldsOf(data));
  let items = [], [key, sign] = ["number", 1];

  function showMore() {
    for (const item of items.slice(body.rows.length, body.rows.length + LINES_AT_ONCE)) {
      const cells = fields.map(([field]) =>
        make("td", {}, field === "number" ? item.number : rounded(item[field]))
      );
      cells[0].style.borderColor = `rgb(${item.color})`;
      const onkeydown = (event) => event.key === "Enter" && flyTo(item);
      body.append(make("tr", { tabIndex: 0, onclick: () => flyTo(item), onkeydown }, ...cells));
    }
  }

  function show(all) {
    items = all.toSorted((a, b) => sign * (a[key] - b[key]) || 0);
    const headings = fields.map(([field, name]) => {
      const ariaSort = field !== key ? null : sign > 0 ? "ascending" : "descending";
      const onclick = () => {
        [key, sign] = [field, field === key ? -sign : -1];
        show(all);
      };
      return make("th", { ariaSort, onclick }, name);
    });
    list.querySelector("thead").replaceChildren(make("tr", {}, ...headings));
    body.replaceChildren();
    list.scrollTop = 0;
    showMore();
  }

  list.hidden = !data.size;
  list.onscroll = () => list.scrollTop + 2 * list.clientHeight > list.scrollHeight && showMore();
  return show;
}

export function drawTicks(data, frame, viewport) {
  const marks = [];
  const corners = [
    viewport.unproject([0, viewport.height]),
    viewport.unproject([viewport.width, 0]),
  ];
  (frame.isSpace ? [] : frame.axes).forEach((axis, k) => {
    const [low, high] = corners.map((corner) => data.origins[axis] + corner[k] / frame.scales[k]);
    const pixels = k ? viewport.height : viewport.width, rough = (high - low) / pixels * 110;
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    marks.push(make("span", { className: `${"xy"[k]} name` }, data.axes[axis]));
    for (let count = 0; count < 40; count++) {
      const value = (Math.ceil(low / step) + count) * step,
        at = (value - low) / (high - low) * pixels;
      if (at < 40 || at > pixels - 25) continue;
      const tick = make("span", { className: "xy"[k] }, coordinate(value, step));
      tick.style[k ? "top" : "left"] = `${k ? pixels - at : at}px`;
      marks.push(tick);
    }
  });
  element("ticks").replaceChildren(...marks);
}

export function showTip(text, x, y) {
  const tip = Object.assign(element("tip"), { hidden: !text, textContent: text ?? "" });
  const { clientWidth, clientHeight } = tip.parentElement;
  tip.style.left = `${Math.min(x + 14, clientWidth - tip.offsetWidth)}px`;
  tip.style.top = `${
    y + 14 + tip.offsetHeight > clientHeight ? y - 14 - tip.offsetHeight : y + 14
  }px`;
}
