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
  const data = JSON.parse(element("facts").textContent);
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

export const counted = (count, noun) => `${rounded(count)} ${noun}${count === 1 ? "" : "s"}`;
