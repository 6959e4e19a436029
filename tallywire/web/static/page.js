// Asks the coordinator for its answers, one request at a time, and hands them to the cards.

import { Card } from "./card.js";
import { clock } from "./chart.js";
import { fill, html, notes, placed } from "./dom.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 20 * 1000;
const REST = 4; // times as long as an answer took, so that a busy coordinator is asked less often

const byId = (id) => document.getElementById(id);
let cards = [];
let layout = "";
let answeredAt = null;
let wake = () => {};

const choices = () => JSON.stringify(cards.map((card) => card.choice).filter(Boolean));

function drawMetrics(metrics, now) {
  const fresh = JSON.stringify(metrics.map(({ name, kind, by, window }) => [name, kind, by, window?.spans]));
  if (fresh !== layout) {
    layout = fresh;
    for (const card of cards) card.node.remove();
    cards = metrics.map((metric) => new Card(metric, () => wake()));
    for (const { node } of cards) {
      if (node.classList.contains("small")) byId("traffic").before(node);
      else byId("metrics").append(node);
    }
  }
  metrics.forEach((metric, index) => cards[index].update(metric, now));
}

function drawTraffic({ sent, forwarding, messages }) {
  const most = Math.max(sent.value, forwarding.value, 1);
  const meter = (name, amount, text, kind) =>
    html(
      "div",
      { class: "meter" },
      html("span", {}, name),
      html("b", {}, text),
      html("span", { class: "track" }, placed(`bar ${kind}`, 0, amount.value / most)),
    );
  const ratio = sent.value && forwarding.value / sent.value;
  const saving = ratio > 1.05 && `${ratio.toLocaleString("en", { maximumSignificantDigits: 2 })}× less`;
  const figure = [html("b", {}, saving || sent.text), html("small", {}, saving ? "than forwarding every element" : "sent")];
  fill(
    byId("traffic"),
    html("h2", {}, "Traffic"),
    html("p", { class: "setting" }, `${messages}, both ways`),
    html("div", { class: "figures" }, html("div", { class: "figure" }, figure)),
    meter("Sent", sent, sent.text, "solid"),
    forwarding.value > 0 && meter("Forwarding, estimated", forwarding, forwarding.text, "muted"),
  );
}

function drawSites(sites) {
  const chip = ({ name, state }) =>
    html(
      "li",
      { class: state, title: `${name}: ${state}` },
      html("bdi", { class: "name" }, name),
      state !== "connected" && html("small", {}, state),
    );
  const more = sites.more > 0 && html("li", { class: "left" }, `${sites.more.toLocaleString("en")} more`);
  fill(
    byId("sites"),
    html("h2", {}, "Sites"),
    html("p", { class: "setting" }, sites.summary),
    sites.list.length ? html("ul", {}, sites.list.map(chip), more) : html("p", { class: "empty" }, "None has joined yet"),
    notes(sites.notes),
  );
}

function setStatus(state, text) {
  document.body.className = state;
  if (byId("status").textContent !== text) byId("status").textContent = text;
}

async function ask(show) {
  // Built on the origin, because fetch refuses a base URL that was typed with a password in it.
  const url = new URL("page/data", location.origin + location.pathname);
  url.searchParams.set("show", show);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => null);
  if (response?.ok) return response.json();
  if (!response) throw new Error("Coordinator unreachable, trying again");
  throw new Error(response.status === 401 ? "The token was refused" : `The server answered ${response.status}`);
}

async function refresh(show) {
  let data;
  try {
    data = await ask(show);
  } catch (error) {
    return setStatus("away", error.message + (answeredAt ? `. Answers are from ${clock(answeredAt)}` : ""));
  }
  if (show !== choices()) return;
  answeredAt = Date.now();
  setStatus("live", "Live");
  drawMetrics(data.metrics, answeredAt);
  drawTraffic(data.traffic);
  drawSites(data.sites);
}

document.addEventListener("visibilitychange", () => wake());
for (;;) {
  const [started, show] = [performance.now(), choices()];
  if (!document.hidden || !answeredAt) await refresh(show);
  if (show !== choices()) continue;
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, Math.min(Math.max(INTERVAL_MS, REST * (performance.now() - started)), TIMEOUT_MS));
  });
}
