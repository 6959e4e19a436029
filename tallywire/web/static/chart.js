// Lines with bands. A series is {name, points}, and a point is {x, value, low, high, text, caption}.
// The chart is drawn at the size it has on screen, so its text is never scaled.

import { fill, html, range, svg } from "./dom.js";

const MARGIN = { top: 10, right: 10, bottom: 22 };
const CHARACTER_WIDTH = 7;

export class Chart {
  constructor(title) {
    this.title = title;
    this.legend = html("span", { class: "legend" });
    this.plot = html("div", { class: "plot" });
    this.node = html("figure", {}, html("figcaption", {}, html("span", {}, title), this.legend), this.plot);
    this.series = [];
    this.pointer = null;
    new ResizeObserver(() => this.draw()).observe(this.plot);
    for (const kind of ["pointermove", "pointerdown", "pointerleave"]) {
      this.plot.addEventListener(kind, (event) => {
        this.pointer = kind === "pointerleave" ? null : event.clientX - this.plot.getBoundingClientRect().left;
        this.draw();
      });
    }
  }

  // `axis` is {from, to, ticks(width) -> [[x, text]]}.
  show(series, axis) {
    this.series = series.filter(({ points }) => points.length);
    this.axis = axis;
    const keys = this.series.map(({ name }, index) => html("span", { class: `key series-${index}` }, name));
    fill(this.legend, keys.length > 1 ? keys : []);
    this.draw();
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.plot;
    if (!this.series.length || !width) return fill(this.plot, html("p", { class: "empty" }, "No data yet"));
    const { bottom, top, levels } = scaleOf(this.series.flatMap(({ points }) => points));
    const left = 10 + CHARACTER_WIDTH * Math.max(...levels.map(([, text]) => text.length));
    const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
    const { from, to } = this.axis;
    const x = (at) => +(left + ((right - left) * (at - from)) / (to - from)).toFixed(1);
    const share = (at) => Math.min(Math.max((at - bottom) / (top - bottom), 0), 1);
    const y = (at) => +(floor - (floor - MARGIN.top) * share(at)).toFixed(1);
    const picture = svg(
      "svg",
      { width, height, role: "img", "aria-label": this.title },
      levels.flatMap(([at, text]) => [
        svg("line", { class: "rule", x1: left, x2: right, y1: y(at), y2: y(at) }),
        svg("text", { x: left - 8, y: y(at) + 4, "text-anchor": "end" }, text),
      ]),
      this.axis.ticks(right - left).map(([at, text]) => {
        const anchor = x(at) > right - 20 ? "end" : "middle";
        return svg("text", { x: x(at), y: height - 4, "text-anchor": anchor }, text);
      }),
      this.series.map(({ points }, index) => band(points, index, x, y, top, bottom)),
    );
    fill(this.plot, picture, this.pointer !== null && this.readout(picture, x, floor, width));
  }

  readout(picture, x, floor, width) {
    const away = (point) => Math.abs(x(point.x) - this.pointer);
    const nearest = this.series.flatMap(({ points }) => points).reduce((a, b) => (away(b) < away(a) ? b : a));
    const at = x(nearest.x);
    picture.append(svg("line", { class: "cursor", x1: at, x2: at, y1: MARGIN.top, y2: floor }));
    const lines = this.series.map(({ name, points }, index) => {
      const point = points.find((other) => other.x === nearest.x);
      const key = html("span", { class: `key series-${index}` }, name);
      return point && html("div", {}, key, html("b", {}, point.text.value), html("small", {}, range(point)));
    });
    const side = at > width / 2 ? "left" : "right";
    return html("div", { class: `readout ${side}` }, html("small", {}, nearest.caption), lines);
  }
}

function band(points, index, x, y, top, bottom) {
  const edge = (pick) => points.map((point) => `${x(point.x)},${y(pick(point))}`);
  const outline = [...edge((point) => point.high ?? top), ...edge((point) => point.low ?? bottom).reverse()];
  const last = points.at(-1);
  return svg(
    "g",
    { class: `series-${index}` },
    svg("polygon", { class: "band", points: outline.join(" ") }),
    svg("polyline", { class: "line", points: edge((point) => point.value).join(" ") }),
    svg("circle", { class: "dot", cx: x(last.x), cy: y(last.value), r: 3 }),
  );
}

// Round levels that hold every estimate. A far bound runs off the edge instead of flattening the lines.
function scaleOf(points) {
  const values = points.map((point) => point.value);
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const reach = Math.max(most - least, Math.abs(most) / 2) || 1;
  let low = Math.max(Math.min(...points.map((point) => point.low ?? least)), least - reach);
  let high = Math.min(Math.max(...points.map((point) => point.high ?? most)), most + reach);
  if (high - low <= 1e-12 * Math.abs(high)) [low, high] = low ? [low - reach, high + reach] : [0, 4];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * ([1, 2, 5].find((factor) => 5 * factor * power >= high - low) ?? 10);
  const bottom = Math.max(Math.floor(low / step) * step, low - step / 4);
  const [first, last] = [Math.ceil(bottom / step - 1e-6), Math.ceil(high / step)];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = Math.min(Math.ceil(Math.log10(size / step)) + 1, 15) || 1;
  const notation = size >= 1e15 || size < 1e-4 ? "scientific" : size >= 1e4 && digits < 5 ? "compact" : "standard";
  const { format } = new Intl.NumberFormat("en", { notation, maximumSignificantDigits: digits });
  const levels = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { bottom, top: last * step, levels: levels.map((at) => [at, format(at)]) };
}

export function timeAxis(from, to) {
  const ticks = (width) => {
    const step = 1000 * ([1, 2, 5, 10, 15, 30, 60, 120, 300].find((s) => (width * s * 1000) / (to - from) > 90) ?? 600);
    const found = [];
    for (let at = Math.ceil(from / step) * step; at <= to; at += step) found.push([at, clock(at, step < 60000)]);
    return found;
  };
  return { from, to, ticks };
}

export const SHARE_AXIS = {
  from: 0.01,
  to: 0.99,
  ticks: () => [1, 25, 50, 75, 99].map((percent) => [percent / 100, `p${percent}`]),
};

export function clock(time, seconds = true) {
  return new Date(time).toTimeString().slice(0, seconds ? 8 : 5);
}
