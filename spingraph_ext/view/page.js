// The table of page.html. Text from the data only ever reaches the page as text nodes.
const byId = id => document.getElementById(id);
const rows = JSON.parse(byId("rows").textContent), body = document.querySelector("tbody"), form = byId("filters");
const viewer = createViewer(byId("view")), natural = new Intl.Collator("en", {numeric: true}).compare;
const columns = [
  {key: "rank", name: "Rank", number: true},
  ...(rows.some(row => row.formula !== rows[0].formula) ? [{key: "formula", name: "Formula", filter: true}] : []),
  {key: "symmetry", name: "Symmetry", filter: true},
  {key: "name", name: "Name", filter: true},
  {key: "q", name: "q", filter: true},
  {key: "irreps", name: "Irreps", filter: true, hint: "The largest first. Those without an m hold for any spin axes"},
  {key: "cells", name: "Cells", number: true, filter: true, hint: "Primitive cells in this cell"},
  {key: "free_parameters", name: "Parameters", number: true, filter: true, hint: "Free parameters of the family"},
  {key: "net", name: "Net (\u03bcB)", number: true, hint: "Net moment of the whole cell"},
  {key: "order", name: "Order", filter: true},
  {key: "kind", name: "Kind", filter: true},
  {key: "allows", name: "Allows", filter: true, hint: "Without spin axes: allowed for some direction of the spins"},
];
const valuesOf = (row, key) => [row[key] ?? []].flat().map(value => key === "net" ? value.toFixed(2) : String(value));
const textOf = (row, key) => valuesOf(row, key).join(" ");
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
let shown = rows, selected = null, sorted = columns[0], direction = 1;

function select(row) {
  selected?.line.setAttribute("aria-selected", false);
  selected = row;
  document.querySelector("aside").className = row ? "" : "empty";
  if (!row) return;
  row.line.setAttribute("aria-selected", true);
  const details = JSON.parse(byId(`s${row.index}`).textContent), link = byId("download");
  byId("name").textContent = `${row.rank}. ${row.name}`;
  const q = row.q.length && `q = ${textOf(row, "q")}`, moments = row.moments && `moments: ${row.moments}`;
  const facts = [row.symmetry, `${row.atoms} atoms`, q, moments, details.problem];
  byId("facts").textContent = facts.filter(Boolean).join(" \u00b7 ");
  const pair = ([name, text]) => [element("dt", {textContent: name}), element("dd", {textContent: text})];
  byId("analysis").replaceChildren(...details.lines.flatMap(pair));
  byId("view").style.opacity = details.scene ? 1 : 0;
  if (details.scene) viewer.show(details.scene);
  URL.revokeObjectURL(link.href);
  link.href = URL.createObjectURL(new Blob([details.mcif], {type: "chemical/x-cif"}));
  link.download = row.file;
}

function update() {
  const active = columns.filter(column => column.menu?.value), key = sorted.key;
  const compare = (a, b) => sorted.number ? a[key] - b[key] : natural(textOf(a, key), textOf(b, key));
  shown = rows.filter(row => active.every(column => valuesOf(row, column.key).includes(column.menu.value)));
  shown.sort((a, b) => direction * compare(a, b));
  body.replaceChildren(...shown.map(row => row.line));
  for (const column of columns) column.head.removeAttribute("aria-sort");
  sorted.head.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  byId("count").textContent = `${shown.length} of ${rows.length} shown`;
  if (!shown.includes(selected)) select(shown[0]);
}

for (const column of columns) {
  column.style = column.number ? "number" : column.key;
  column.head = element("th", {className: column.style, scope: "col", title: column.hint ?? ""});
  column.head.append(element("button", {textContent: column.name}));
  column.head.onclick = () => {
    [sorted, direction] = [column, sorted === column ? -direction : 1];
    update();
  };
  document.querySelector("thead tr").append(column.head);
  if (column.filter) {
    const values = [...new Set(rows.flatMap(row => valuesOf(row, column.key)))].filter(Boolean).sort(natural);
    const label = element("label", {textContent: column.name});
    column.menu = element("select", {name: column.key, onchange: update});
    column.menu.append(new Option("all", ""), ...values.map(value => new Option(value, value)));
    label.append(column.menu);
    form.querySelector("button").before(label);
  }
}
rows.forEach((row, index) => {
  Object.assign(row, {index, line: element("tr", {onclick: () => select(row)})});
  for (const {key, style} of columns) {
    row.line.append(element("td", {className: style, textContent: textOf(row, key), title: textOf(row, key)}));
  }
});
form.onreset = () => {
  for (const menu of form.querySelectorAll("select")) menu.value = "";
  update();
};
byId("magnetic-only").onchange = event => viewer.showMagneticOnly(event.target.checked);
document.onkeydown = event => {
  const step = {ArrowDown: 1, ArrowUp: -1}[event.key], next = shown[shown.indexOf(selected) + step];
  if (!next || event.target.tagName === "SELECT") return;
  event.preventDefault();
  select(next);
  next.line.scrollIntoView({block: "nearest"});
};
update();
