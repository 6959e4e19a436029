// One metric. The card keeps its own history and the reader's choice of label and window.

import { Chart, SHARE_AXIS, clock, timeAxis } from "./chart.js";
import { fill, html, notes, placed, range } from "./dom.js";

const HISTORY_MS = 15 * 60 * 1000;
const SHORTEST_AXIS_MS = 10 * 1000;
const CHARTED_ITEMS = 3;
const TITLES = { count: "Count over time", frequency: "Leading items over time", rank: "Percentiles over time" };

export class Card {
  constructor(metric, onChoice) {
    Object.assign(this, { name: metric.name, scope: "all", last: null, history: [], onChoice });
    this.heading = html("div", { class: "heading" });
    this.figures = html("div", { class: "figures" });
    this.items = metric.kind === "frequency" && html("div", { class: "items" });
    this.curve = metric.kind === "rank" && new Chart("Distribution");
    this.timeline = new Chart(TITLES[metric.kind]);
    this.labels = metric.by && html("div", { class: "labels" });
    this.notes = html("div");
    this.node = html(
      "section",
      { class: `card metric ${metric.kind}${metric.kind === "count" && !metric.by ? " small" : ""}` },
      html("div", { class: "top" }, this.heading, this.figures, metric.window && this.spanMenu(metric.window.spans)),
      html("div", { class: "panels" }, this.items, this.curve.node, this.timeline.node),
      this.labels,
      this.notes,
    );
    this.node.addEventListener("click", (event) => {
      const row = event.target.closest("[data-scope]");
      if (row) this.choose({ scope: row.dataset.scope });
    });
  }

  spanMenu(spans) {
    const menu = html("select", { "aria-label": "Window" }, spans.map(([value, text]) => html("option", { value }, text)));
    menu.addEventListener("change", () => this.choose({ last: Number(menu.value) }));
    return menu;
  }

  choose(choice) {
    if (Object.entries(choice).every(([name, value]) => this[name] === value)) return;
    Object.assign(this, choice, { history: [] });
    this.onChoice();
  }

  get choice() {
    return this.scope === "all" && this.last === null ? null : [this.name, this.scope, this.last];
  }

  update(metric, now) {
    const chosen = metric.labels?.find(({ scope }) => scope === this.scope)?.name ?? "a label that has expired";
    const narrowed = this.scope !== "all" && html("span", { class: "chosen" }, `${metric.by}: ${chosen}`);
    fill(
      this.heading,
      html("h2", {}, metric.title, narrowed),
      html("p", { class: "setting" }, metric.setting),
      metric.window && html("p", { class: "setting" }, metric.window.text),
    );
    fill(this.figures, [...metric.quantiles, metric.count].map(figure));
    if (this.items) fill(this.items, html("h3", {}, "Top items"), itemRows(metric.top));
    if (this.curve) {
      const points = metric.curve.map((point) => ({ ...point, x: point.share, caption: point.name }));
      this.curve.show([{ name: "value", points }], SHARE_AXIS);
    }
    this.extend({ count: [metric.count], frequency: metric.top, rank: metric.quantiles }[metric.kind], now);
    if (this.labels) fill(this.labels, labelTable(metric, this.scope));
    fill(this.notes, notes(metric.notes));
  }

  extend(answers, now) {
    const caption = clock(now);
    this.history = this.history.filter(({ time }) => time > now - HISTORY_MS);
    this.history.push({ time: now, points: answers.map((answer) => ({ ...answer, x: now, caption })) });
    const series = answers.slice(0, CHARTED_ITEMS).map(({ name }) => ({
      name,
      points: this.history.flatMap(({ points }) => points.find((point) => point.name === name) ?? []),
    }));
    const start = this.history[0].time;
    this.timeline.show(series, timeAxis(start, Math.max(now, start + SHORTEST_AXIS_MS)));
  }
}

function figure(answer) {
  const bounds = html("small", answer.wide ? { class: "wide" } : {}, range(answer));
  return html("div", { class: "figure" }, html("h3", {}, answer.name), html("b", {}, answer.text.value), bounds);
}

function itemRows(items) {
  if (!items.length) return html("p", { class: "empty" }, "No data yet");
  const most = Math.max(...items.map((item) => item.high ?? item.value));
  const rows = items.map((item) => {
    const bounds = placed("whisker", (item.low ?? 0) / most, (item.high ?? most) / most);
    return html(
      "li",
      {},
      html("bdi", { class: "name", title: item.name }, item.name),
      html("span", { class: "track" }, placed("bar", 0, item.value / most), item.low !== item.high && bounds),
      html("b", {}, item.text.value),
      html("small", {}, range(item)),
    );
  });
  return html("ol", {}, rows);
}

function labelTable(metric, chosen) {
  const percentiles = metric.labels[0].quantiles.map(({ name }) => name);
  const columns = [metric.by, "count", ...percentiles, ...(metric.kind === "frequency" ? ["top item"] : [])];
  const cell = (answer, text = answer?.text.value) =>
    html("td", {}, answer ? [html("bdi", { class: "name" }, text), html("small", {}, range(answer))] : "–");
  const rows = metric.labels.map((label) => {
    const pressed = label.scope === chosen;
    const button = html("button", { class: "name", title: label.name, "aria-pressed": pressed }, label.name);
    return html(
      "tr",
      { "data-scope": label.scope, class: label.scope.startsWith("label:") ? "" : "summary" },
      html("th", { scope: "row" }, button),
      cell(label.count),
      percentiles.map((_, index) => cell(label.quantiles[index])),
      metric.kind === "frequency" && cell(label.top[0], label.top[0]?.name),
    );
  });
  const head = html("tr", {}, columns.map((name) => html("th", { scope: "col" }, name)));
  return [
    html("table", {}, html("thead", {}, head), html("tbody", {}, rows)),
    metric.more > 0 && html("p", { class: "setting" }, `and ${metric.more.toLocaleString("en")} smaller labels`),
  ];
}
