// The prices and the errors against the slot, on a logarithmic axis of time.

const ERRORS = [
  { name: "objective |F − F*|", colour: "#222", floor: data.resolution, isKnown: !!data.optimum },
  { name: "imbalance ‖Ax‖", colour: "#c2185b", floor: 0, isKnown: data.priceCount > 0 },
];
const EARLIER = "#00897b";
const DECADES = 10;

// A price or an error as a point [slot, value].
const pointOf = (slot, field, index) => slot && [Math.max(slot.number, 1), slot[field][index]];

function course(run, field, index) {
  return [...run.slots, run.end].map((slot) => pointOf(slot, field, index));
}

function linearAxis(values) {
  let low = Math.min(...values);
  let high = Math.max(...values);
  if (!(high - low > 1e-9)) [low, high] = values.length ? [low - 1, high + 1] : [-1, 1];
  const rough = (high - low) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const marks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) marks.push(k * step);
  return { marks, share: (value) => 0.04 + (0.92 * (value - low)) / (high - low) };
}

// What is too small for the axis, such as an exact zero, lies on its lower edge.
function logAxis(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  const high = powers.length ? Math.ceil(Math.max(...powers)) : 0;
  const low = Math.max(Math.min(Math.floor(Math.min(...powers)), high - 1), high - DECADES);
  const marks = [];
  for (let k = low; k <= high; k += Math.ceil((high - low) / 4)) marks.push(Number(`1e${k}`));
  const isCut = values.some((value) => value < marks[0]);
  return { marks, isCut, share: (value) => Math.max(Math.log10(value) - low, 0) / (high - low) };
}

function slotMarks(last) {
  const factors = last > 1000 ? [1] : last > 50 ? [1, 3] : [1, 2, 5];
  const powers = Array.from(String(last), (_, k) => 10 ** k);
  return powers.flatMap((power) => factors.map((k) => k * power)).filter((slot) => slot <= last);
}

// Each line has `points`, a `colour`, and either `now` (its present point) or `isEarlier`.
function drawChart(chart, lines, makeAxis, last) {
  const { width, height } = chart.getBoundingClientRect();
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const [left, right, top, bottom] = [4 * rem, width - 1.6 * rem, 0.6 * rem, height - 1.4 * rem];
  const points = lines.flatMap((line) => line.points);
  const values = [...points.map(([, value]) => value), ...lines.map((line) => line.target ?? null)];
  const axis = makeAxis(values.filter((value) => value !== null));
  const x = (slot) => left + ((right - left) * Math.log(slot)) / Math.log(last);
  const y = (value) => bottom + (top - bottom) * axis.share(value);
  const across = (value, look) =>
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value), ...look });
  const curve = (some, colour, kind) => {
    const corners = some.filter(([, value]) => value !== null).map(([s, v]) => `${x(s)},${y(v)}`);
    return svg("polyline", { points: corners.join(" "), stroke: colour, class: `course ${kind}` });
  };

  const parts = [];
  for (const mark of axis.marks) {
    const place = { x: left - 0.4 * rem, y: y(mark) + 0.3 * rem, "text-anchor": "end" };
    const label = (axis.isCut && mark === axis.marks[0] ? "≤" : "") + written(mark);
    parts.push(across(mark, { class: "grid" }), svg("text", place, label));
  }
  for (const slot of slotMarks(last)) {
    const place = { x: x(slot), y: height - 0.2 * rem, "text-anchor": "middle" };
    parts.push(svg("line", { x1: x(slot), x2: x(slot), y1: top, y2: bottom, class: "grid" }));
    parts.push(svg("text", place, slot === 1 ? "slot 1" : whole(slot)));
  }
  for (const { points, colour, target = null, now, isEarlier } of lines) {
    if (target !== null) parts.push(across(target, { class: "target", stroke: colour }));
    parts.push(curve(points, colour, isEarlier ? "earlier" : "ahead"));
    if (!now || now[1] === null) continue;
    parts.push(curve([...points.filter(([slot]) => slot < now[0]), now], colour, "past"));
    parts.push(svg("circle", { cx: x(now[0]), cy: y(now[1]), r: 0.3 * rem, fill: colour }));
  }
  chart.replaceChildren(...parts);
}

const legendKey = (colour, ...content) => html("span", {}, swatch(colour), ...content);

// Prices of one constraint share its name, so that a legend of eight fits.
function priceKeys() {
  let before = null;
  return data.prices.map(({ source, place }, k) => {
    const label = source === before && place ? place : `${source} ${place}`;
    before = source;
    return legendKey(data.palette[k], label);
  });
}

// `slot` is the one whose prices hold now. It is null before the run begins.
function drawPrices(run, slot, last) {
  const targets = targetsOf(run, (point) => point.prices);
  const lines = data.prices.map((_, k) => ({
    points: course(run, "prices", k),
    colour: data.palette[k],
    target: targets[k],
    now: pointOf(slot, "prices", k),
  }));
  drawChart(byId("price-chart"), lines, linearAxis, last);
}

// `slot` is the last that is complete. `earlier` is the run that was shown before, and its label.
function drawErrors(run, slot, last, earlier) {
  const lines = [];
  const keys = [];
  const earlierKey = html("span", { id: "earlier-key" });
  ERRORS.forEach(({ name, colour, floor, isKnown }, k) => {
    if (!isKnown) return;
    const raised = ([number, value]) => [number, value === null ? null : Math.max(value, floor)];
    if (earlier && !lines.length) {
      const points = course(earlier.run, "errors", k).map(raised);
      lines.push({ points, colour: EARLIER, isEarlier: true });
      earlierKey.append(swatch(EARLIER), `the ${name.split(" ")[0]} before (${earlier.label})`);
    }
    const now = pointOf(slot, "errors", k);
    lines.push({ points: course(run, "errors", k).map(raised), colour, now: now && raised(now) });
    const value = now ? now[1] : null;
    const reading = value !== null && value < floor ? `< ${written(floor)}` : written(value, 3);
    keys.push(legendKey(colour, name, html("b", { id: `error-${k}` }, reading)));
  });
  byId("error-legend").replaceChildren(...keys, earlierKey);
  drawChart(byId("error-chart"), lines, logAxis, last);
}
