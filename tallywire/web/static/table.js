// Services, hosts, labels or sites side by side. The server sorts, since the page has only the first rows.

import { html, placed } from "./dom.js";
import { withChoice } from "./selection.js";

export function table({ title, heads, columns, rows, order, order_choice, more }) {
  const head = ({ name, text }, kind) => {
    const direction = name !== order.column ? false : order.rising ? "ascending" : "descending";
    // Names start from A and numbers from the largest. A second click turns the order round.
    const rising = direction ? !order.rising : kind === "name";
    const link = order_choice ? html("a", { href: withChoice(order_choice, (rising ? "" : "-") + name) }, text) : text;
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

function row({ names, cells, badges, remarks, note, is_gone }, heads) {
  const name = ({ text, choice }, index) => {
    const shown = choice ? html("a", { href: withChoice(...choice) }, html("bdi", {}, text)) : html("i", {}, text);
    const isLast = index === names.length - 1;
    const marks = isLast ? [...badges.map((badge) => html("span", { class: "badge" }, badge)), note && html("small", {}, note)] : [];
    return html("th", { scope: "row", class: "name", colspan: names.length < heads && heads }, shown, marks);
  };
  const kind = [(badges.length > 0 || remarks.length > 0) && "trouble", is_gone && "gone"].filter(Boolean).join(" ");
  const remark = html("td", { colspan: heads + cells.length }, remarks.join(" "));
  return [html("tr", { class: kind }, names.map(name), cells.map(cell)), remarks.length > 0 && html("tr", { class: "trouble remarks" }, remark)];
}

function cell({ text, range, stands_out, bar }) {
  const track = bar !== null && html("span", { class: "track" }, placed("bar", 0, bar));
  return html("td", { class: stands_out ? "number out" : "number", title: range }, html("bdi", {}, text), track);
}
