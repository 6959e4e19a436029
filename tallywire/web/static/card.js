// One metric. The server has worded every number; the card lays them out and keeps the history that it was sent.

import { SHARE_AXIS, timeAxis } from "./axes.js";
import { Chart } from "./chart.js";
import { fill, html, notes, placed } from "./dom.js";
import { withChoice } from "./selection.js";
import { table } from "./table.js";

export class Card {
  constructor(metric) {
    this.samples = [];
    this.heading = html("div", { class: "heading" });
    this.figures = html("div", { class: "figures" });
    this.items = metric.items && html("div", { class: "items" });
    this.timelines = metric.timelines.map(({ title }) => new Chart(title));
    this.curve = metric.curve && new Chart("Distribution");
    this.tables = html("div", { class: "tables" });
    this.notes = html("div");
    this.node = html(
      "section",
      { class: `card metric ${metric.is_large ? "large" : ""}` },
      html("div", { class: "top" }, this.heading, this.figures),
      html("div", { class: "panels" }, this.items, this.timelines.map(({ node }) => node), this.curve?.node),
      this.tables,
      this.notes,
    );
  }

  // What cannot change without building the card anew.
  static shape({ name, items, curve, timelines, is_large }) {
    return JSON.stringify([name, !items, !curve, is_large, timelines.map(({ title }) => title)]);
  }

  update(metric, { now, oldest, is_whole }) {
    fill(
      this.heading,
      html(
        "div",
        { class: "title" },
        html("h2", {}, html("a", { href: withChoice("metric", metric.name) }, html("bdi", {}, metric.title))),
        metric.periods ? menu(metric.periods) : html("span", { class: "period" }, metric.period),
      ),
      metric.description && html("p", { class: "description" }, metric.description),
      html("p", { class: "setting" }, metric.setting),
    );
    fill(this.figures, metric.figures.map(figure));
    if (this.items) fill(this.items, items(metric.items, metric.unlisted));
    if (this.curve) this.curve.show([{ name: "value", points: metric.curve.points }], SHARE_AXIS, metric.curve.units);
    const fresh = metric.samples.map(([time, points]) => ({ time, points: JSON.parse(points) }));
    this.samples = [...(is_whole ? [] : this.samples), ...fresh].filter(({ time }) => time >= oldest);
    const samples = [...this.samples, { time: now, points: metric.points }];
    metric.timelines.forEach(({ names, units }, index) => {
      const series = names.map((name) => ({ name, points: samples.map(({ time, points }) => ({ x: time, ...points[name] })) }));
      this.timelines[index].show(series, timeAxis(samples[0].time, now), units);
    });
    fill(this.tables, metric.tables.map(table));
    fill(this.notes, notes(metric.notes));
  }
}

function menu({ name, chosen, options }) {
  const option = ([value, text]) => {
    const node = html("option", { selected: value === chosen && "selected" }, text);
    node.value = value;
    return node;
  };
  // `fill` keeps a menu that is open, unless the choice has changed.
  return html("select", { name, "aria-label": "Period", "data-chosen": chosen }, options.map(option));
}

function figure({ name, text, range, wide }) {
  const bounds = html("small", { class: wide && "wide" }, range);
  return html("div", { class: "figure" }, html("h3", {}, name), html("b", {}, text), bounds);
}

function items(rows, unlisted) {
  if (!rows.length) return html("p", { class: "empty" }, unlisted || "No data yet");
  const row = ({ name, text, range, share, bar }) =>
    html(
      "li",
      {},
      html("bdi", { class: "name" }, name),
      html("b", { title: range }, text),
      html("small", {}, share),
      html("span", { class: "track" }, placed("bar", 0, bar.value), range && placed("whisker", bar.low, bar.high)),
    );
  return [html("h3", {}, "Top items"), html("ol", {}, rows.map(row)), unlisted && html("p", { class: "setting" }, unlisted)];
}
