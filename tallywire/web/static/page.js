// Asks the coordinator for its answers, one request at a time, and hands them to the cards.

import { clock } from "./axes.js";
import { Card } from "./card.js";
import { fill, html, notes } from "./dom.js";
import * as selection from "./selection.js";
import { table } from "./table.js";

const INTERVAL_MS = 1000;
const OVERDUE_MS = 5 * 1000;
const TIMEOUT_MS = 30 * 1000;
const REST = 4; // times as long as an answer took, so that a busy coordinator is asked less often
const OPEN_PROBLEMS = 3;

const byId = (id) => document.getElementById(id);
let cards = new Map(); // by shape
let drawn = null; // the selection on screen, the server's time of its answers, and ours
let wake = () => {};

function drawMetrics(data) {
  const metrics = Object.values(data.metrics);
  const shapes = metrics.map(Card.shape);
  if (shapes.join() !== [...cards.keys()].join()) {
    const isNew = shapes.some((shape) => !cards.has(shape));
    cards = new Map(shapes.map((shape, index) => [shape, cards.get(shape) ?? new Card(metrics[index])]));
    byId("metrics").replaceChildren(...[...cards.values()].map(({ node }) => node));
    if (isNew && !data.history.is_whole) drawn.now = null; // so that the next answer brings its history
  }
  shapes.forEach((shape, index) => cards.get(shape).update(metrics[index], data.history));
}

function drawOthers(others) {
  const link = ([name, text]) => html("li", {}, html("a", { href: selection.withChoice("metric", name) }, text));
  fill(byId("others"), others.length > 0 && [html("h2", {}, "More metrics"), html("ul", {}, others.map(link))]);
}

function drawFilters(filters) {
  const chip = ({ text, name }) =>
    html("a", { class: "chip", href: selection.withChoice(name, null), title: "Remove this filter" }, html("bdi", {}, text));
  fill(byId("filters"), filters.map(chip));
}

function drawProblems(problems) {
  const line = (text) => html("li", {}, text);
  const rest = problems.slice(OPEN_PROBLEMS);
  const open = byId("problems").querySelector("details")?.getAttribute("open") ?? null;
  const details = html("details", {}, html("summary", {}, `${rest.length} more`), html("ul", {}, rest.map(line)));
  if (open !== null) details.open = true;
  const list = html("ul", {}, problems.slice(0, OPEN_PROBLEMS).map(line));
  fill(byId("problems"), problems.length > 0 && html("section", { class: "problems" }, list, rest.length > 0 && details));
}

function drawWelcome(steps) {
  const step = ({ text, code }) => [html("p", {}, text), code && html("pre", {}, code)];
  fill(byId("welcome"), steps.length > 0 && html("section", { class: "card" }, html("h2", {}, "No metrics yet"), steps.map(step)));
}

const title = (text, beside) => html("div", { class: "title" }, html("h2", {}, text), html("span", { class: "period" }, beside));

function drawServices(services) {
  fill(byId("services"), services && [title("Services", services.period), table(services.table)]);
}

function drawSites(sites) {
  fill(byId("sites"), title("Sites", sites.summary), sites.table && table(sites.table), notes(sites.warnings));
}

function drawTraffic(lines) {
  const line = ([name, text]) => [html("dt", {}, name), html("dd", {}, text)];
  fill(byId("traffic"), html("h2", {}, "Traffic"), html("dl", {}, lines.map(line)));
}

function setStatus(state, problem) {
  const text = state === "live" ? "Live" : problem + (drawn ? `. Answers are from ${clock(drawn.at)}` : "");
  document.body.className = state;
  document.title = state === "live" ? "tallywire" : "(not live) tallywire";
  if (byId("status").textContent !== text) byId("status").textContent = text;
}

async function ask(chosen) {
  // Built on the origin, because fetch refuses a base URL that was typed with a password in it.
  const url = new URL(`page/data?${chosen}`, location.origin + location.pathname);
  if (drawn?.chosen === chosen && drawn.now !== null) url.searchParams.set("since", drawn.now);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (response?.ok && answer) return answer;
  if (!response || response.ok) throw new Error("Coordinator unreachable, trying again");
  if (response.status === 401) throw new Error("The token was refused");
  throw new Error(`The server answered ${response.status}${answer?.error ? `: ${answer.error}` : ""}`);
}

async function refresh(chosen) {
  const overdue = setTimeout(() => setStatus("away", "The coordinator is slow to answer"), OVERDUE_MS);
  let data;
  try {
    data = await ask(chosen);
  } catch (error) {
    return setStatus("away", error.message);
  } finally {
    clearTimeout(overdue);
  }
  if (chosen !== selection.current()) return;
  drawn = { chosen, now: data.history.now, at: Date.now() / 1000 };
  setStatus("live");
  drawFilters(data.filters);
  drawProblems(data.problems);
  drawWelcome(data.welcome);
  drawServices(data.services);
  drawMetrics(data);
  drawOthers(data.others);
  drawSites(data.sites);
  drawTraffic(data.traffic);
}

selection.onChoice(() => wake());
document.addEventListener("visibilitychange", () => wake());
for (;;) {
  const started = performance.now();
  const chosen = selection.current();
  if (!document.hidden || !drawn) await refresh(chosen);
  if (chosen !== selection.current()) continue;
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, Math.min(Math.max(INTERVAL_MS, REST * (performance.now() - started)), TIMEOUT_MS));
  });
}
