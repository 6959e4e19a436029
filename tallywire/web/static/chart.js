// Lines with bands. A point is {x, value, low, high, text, range}, and a bound that is null is infinite.
// The chart is drawn at the size it has on screen, so its text is never scaled.

import { valueAxis } from "./axes.js";
import { fill, html, svg } from "./dom.js";

const MARGIN = { top: 8, right: 6, bottom: 20 };
const CHARACTER_WIDTH = 6.5;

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

  // A series is {name, points}. A point without a value is a gap.
  show(series, across, units) {
    this.series = series;
    this.across = across;
    this.units = units;
    fill(this.legend, series.length > 1 ? series.map(key) : []);
    this.draw();
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.plot;
    const known = this.series.flatMap(({ points }) => points).filter(isKnown);
    if (!known.length || !width) return fill(this.plot, html("p", { class: "empty" }, "No data yet"));
    const upwards = valueAxis(known.map(({ value }) => value), this.units);
    const levels = upwards.ticks();
    const left = 10 + CHARACTER_WIDTH * Math.max(1, ...levels.map(([, text]) => text.length));
    const right = width - MARGIN.right;
    const floor = height - MARGIN.bottom;
    const x = (at) => +(left + (right - left) * this.across.place(at)).toFixed(1);
    const y = (at) => +(floor - (floor - MARGIN.top) * Math.min(Math.max(upwards.place(at), 0), 1)).toFixed(1);
    const picture = svg(
      "svg",
      { width, height, role: "img", "aria-label": this.title },
      levels.map(([at, text]) => [
        svg("line", { class: "rule", x1: left, x2: right, y1: y(at), y2: y(at) }),
        svg("text", { x: left - 7, y: y(at) + 4, "text-anchor": "end" }, text),
      ]),
      this.across.ticks(right - left).map(([at, text]) => {
        const half = (CHARACTER_WIDTH * text.length) / 2;
        return svg("text", { x: Math.min(Math.max(x(at), half), width - half), y: height - 4, "text-anchor": "middle" }, text);
      }),
      this.series.map(({ points }, index) => svg("g", { class: `series-${index}` }, lines(points, x, y))),
    );
    fill(this.plot, picture, this.pointer !== null && this.readout(picture, known, x, floor));
  }

  readout(picture, known, x, floor) {
    const away = (point) => Math.abs(x(point.x) - this.pointer);
    const nearest = known.reduce((best, point) => (away(point) < away(best) ? point : best));
    const at = x(nearest.x);
    picture.append(svg("line", { class: "cursor", x1: at, x2: at, y1: MARGIN.top, y2: floor }));
    const rows = this.series.map((series, index) => {
      const point = series.points.find((other) => other.x === nearest.x && isKnown(other));
      const name = this.series.length > 1 && key(series, index);
      return point && html("div", {}, name, html("b", {}, point.text), html("small", {}, point.range));
    });
    const side = at > this.plot.clientWidth / 2 ? "left" : "right";
    return html("div", { class: `readout ${side}` }, html("small", {}, this.across.caption(nearest.x)), rows.reverse());
  }
}

const isKnown = (point) => typeof point.value === "number";

function key({ name }, index) {
  return html("span", { class: `key series-${index}` }, name);
}

function lines(points, x, y) {
  const runs = [[]];
  for (const point of points) {
    if (isKnown(point)) runs.at(-1).push(point);
    else runs.push([]);
  }
  const last = runs.at(-1).at(-1);
  const shapes = runs.filter((run) => run.length).flatMap((run) => {
    const edge = (pick) => run.map((point) => `${x(point.x)},${y(pick(point))}`);
    const outline = [...edge(({ high }) => high ?? Infinity), ...edge(({ low }) => low ?? -Infinity).reverse()];
    return [
      svg("polygon", { class: "band", points: outline.join(" ") }),
      svg("polyline", { class: "line", points: edge(({ value }) => value).join(" ") }),
    ];
  });
  return [...shapes, last && svg("circle", { class: "dot", cx: x(last.x), cy: y(last.value), r: 2.5 })];
}
