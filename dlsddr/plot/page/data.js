// Unpack what the page holds, and put numbers into words.

export const element = (id) => document.getElementById(id);

async function unpacked(id) {
  const text = atob(element(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** Start deck.gl, and return the facts and the arrays in one object. */
export async function load() {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await unpacked("library"));
  document.head.append(script);
  const data = JSON.parse(new TextDecoder().decode(await unpacked("facts")));
  const planes = await unpacked("arrays");
  let start = 0;
  for (const [name, kind, count] of data.layout) {
    const bytes = new Uint8Array(4 * count);
    for (let plane = 0; plane < 4; plane++) {
      for (let i = 0; i < count; i++) bytes[4 * i + plane] = planes[start++];
    }
    data[name] = kind === "f" ? new Float32Array(bytes.buffer) : new Int32Array(bytes.buffer);
  }
  return data;
}

/** Return one axis of places that are stored axis after axis. */
export function column(data, places, axis) {
  const count = places.length / data.axes.length;
  return places.subarray(axis * count, (axis + 1) * count);
}

export function rounded(value) {
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "";
  return (Math.abs(value) < 1000 ? +value.toPrecision(3) : Math.round(value)).toLocaleString("en", {
    maximumSignificantDigits: 15,
  });
}

/** Write a coordinate with the digits that tell a `step` apart. */
export function coordinate(value, step) {
  const digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  return digits > 12 ? value.toPrecision(6) : String(+value.toFixed(digits));
}

/** Write a value of an axis as the input has it: within its period, and a time as a time. */
export function axisText(data, axis, value, step) {
  const [period, start, kind] = [data.periods[axis], data.periodStarts[axis], data.times[axis]];
  if (period) value -= period * Math.floor((value - start + step / 2) / period);
  if (!kind || !(Math.abs(value) < 8e12)) return coordinate(value, step);
  if (kind === "duration") {
    const [unit, name] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) =>
      size <= data.spans[axis] / 3
    ) ?? [1, "s"];
    return `${coordinate(value / unit, step / unit)} ${name}`;
  }
  const length = step >= 86400 ? 10 : step >= 60 ? 16 : step >= 1 ? 19 : 23;
  return new Date(1000 * value).toISOString().slice(0, length).replace("T", " ") + kind.slice(4);
}

/** Return the least round step that is no shorter than a `rough` one. */
export function roundStep(rough, isTime) {
  const unit = isTime && [86400, 3600, 60].find((size) => size <= rough) || 1;
  const power = unit * 10 ** Math.floor(Math.log10(rough / unit));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

export const counted = (count, noun) => `${rounded(count)} ${noun}${count === 1 ? "" : "s"}`;
