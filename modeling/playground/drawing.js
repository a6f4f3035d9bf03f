// Elements and numbers. Text enters the page only as text nodes, so a name is never markup.

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(byId("error-chart").namespaceURI, tag), attributes, children);

const swatch = (colour) => html("i", { class: "swatch", style: `background: ${colour}` });
const whole = (count) => count.toLocaleString("en-US");

function written(value, digits = 4) {
  if (value === null) return "–";
  const size = Math.abs(value);
  const text =
    size !== 0 && (size < 1e-3 || size >= 1e6)
      ? value.toExponential(1).replace(/\.?0*e\+?/, "e")
      : String(Number(value.toPrecision(digits)));
  return text.replaceAll("-", "−");
}

// The values at which a run should end: its own, if it ended optimal. Otherwise they are those of
// the separate solve, and null where runs end at different optima. `pick` reads them off a point.
function targetsOf(run, pick) {
  if (run.end.isOptimal) return pick(run.end);
  if (!data.optimum) return pick(run.end).map(() => null);
  const values = pick(data.optimum);
  const near = 0.01 * Math.max(...values.map(Math.abs)) + 1e-4;
  const optima = data.runs.filter((other) => other.end?.isOptimal).map((other) => pick(other.end));
  const isUnique = (value, k) => optima.every((other) => Math.abs(other[k] - value) <= near);
  return values.map((value, k) => (isUnique(value, k) ? value : null));
}
