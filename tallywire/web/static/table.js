// A metric's labels or sites side by side. The server sorts, since the page has only the first rows.

import { html, placed } from "./dom.js";
import { withChoice } from "./selection.js";

export function table({ title, heads, columns, rows, order, order_choice, more }) {
  const head = ({ name, text }, kind) => {
    const direction = name !== order.column ? false : order.rising ? "ascending" : "descending";
    // Names start from A and numbers from the largest. A second click turns the order round.
    const rising = direction ? !order.rising : kind === "name";
    const link = html("a", { href: withChoice(order_choice, (rising ? "" : "-") + name) }, text);
    return html("th", { scope: "col", class: kind, "aria-sort": direction }, link);
  };
  return html(
    "div",
    { class: `table ${title}` },
    html(
      "table",
      { "aria-label": title },
      html("thead", {}, html("tr", {}, heads.map((one) => head(one, "name")), columns.map((one) => head(one, "number")))),
      html("tbody", {}, rows.map((one) => row(one, heads.length))),
    ),
    more && html("p", { class: "more" }, more.text, more.choice && html("a", { href: withChoice(...more.choice) }, more.action)),
  );
}

function row({ names, cells, slow }, heads) {
  const name = ({ text, choice }, index) => {
    const shown = choice ? html("a", { href: withChoice(...choice) }, html("bdi", {}, text)) : html("i", {}, text);
    const badge = slow && !index && html("span", { class: "badge" }, "slow");
    return html("th", { scope: "row", class: "name", colspan: names.length < heads && heads }, shown, badge);
  };
  return html("tr", { class: slow && "slow" }, names.map(name), cells.map(cell));
}

function cell({ text, range, stands_out, bar }) {
  const track = bar !== null && html("span", { class: "track" }, placed("bar", 0, bar));
  return html("td", { class: stands_out ? "number out" : "number", title: range }, html("bdi", {}, text), track);
}
