// The table of agents: when each acts, what it last heard, and where it stands.

const turnOf = (slot, k) =>
  Object.fromEntries(data.turnFields.map((field, at) => [field, slot.turns[k][at]]));

// What the k-th agent shows after a tick of a slot.
function standingIn(run, slot, tick, k) {
  const turn = turnOf(slot, k);
  const { shown } = data.agents[k];
  const [low, high] = run.ranges[k];
  const done = [...turn.acts.slice(0, tick + 1)].filter((act) => act === "1").length;
  const entries = [...turn.bars.slice(done * shown, (done + 1) * shown)].map(
    (letter) => low + ((high - low) * data.levels.indexOf(letter)) / (data.levels.length - 1),
  );
  entries[data.agents[k].focus] = turn.values[done];
  return { turn, entries, price: turn.price, source: `from slot ${whole(turn.price_slot)}` };
}

function standing(run, { slot, tick, isEnd }, k) {
  const agent = data.agents[k];
  if (slot) return standingIn(run, slot, tick, k);
  const { x, prices } = run.end;
  if (isEnd) return { entries: x[k], price: prices[agent.price], source: "at the end" };
  return { entries: Array(agent.shown).fill(0), price: null, source: "nothing yet" };
}

function clock(width, slot, tick, turn) {
  const ticks = Array.from({ length: width }, (_, at) => {
    const marks = slot && {
      acts: turn.acts[at] === "1",
      done: at <= tick,
      now: at === tick,
      delayed: at >= width - slot.delay,
    };
    const classes = Object.keys(marks ?? {}).filter((name) => marks[name]);
    return html("i", { class: ["tick", ...classes].join(" ") });
  });
  return html("div", { class: "clock" }, ...ticks);
}

// Several entries stand side by side. A single one is drawn in the same way, and then laid flat.
function bars(agent, entries, targets, [low, high]) {
  const isFlat = entries.length === 1;
  const level = (value) => 96 - (92 * (value - low)) / (high - low);
  const rule = (x1, x2, value, kind) =>
    svg("line", { x1, x2, y1: level(value), y2: level(value), class: kind });
  const room = 100 / entries.length;
  const gap = room * (isFlat ? 0.3 : 0.12);
  const parts = entries.flatMap((value, at) => [
    svg("rect", {
      x: room * at + gap,
      width: room - 2 * gap,
      y: Math.min(level(value), level(0)),
      height: Math.abs(level(value) - level(0)),
      class: at === agent.focus ? "focus" : "",
    }),
    targets[at] === null
      ? ""
      : rule(room * at + gap / 2, room * (at + 1) - gap / 2, targets[at], "optimum"),
  ]);
  const transform = `rotate(${isFlat ? 90 : 0} 50 50)`;
  const turned = svg("g", { transform }, rule(0, 100, 0, "zero"), ...parts);
  return svg("svg", { class: "bars", viewBox: "0 0 100 100", preserveAspectRatio: "none" }, turned);
}

function agentRow(run, moment, k) {
  const agent = data.agents[k];
  const { turn, entries, price, source } = standing(run, moment, k);
  const heard =
    agent.price === null
      ? [html("small", {}, "no price")]
      : [
          swatch(data.palette[agent.price]),
          html("span", { class: "price" }, written(price)),
          html("small", { class: "source" }, source),
        ];
  const isCoupled = turn && agent.price !== null;
  return html(
    "tr",
    { class: turn?.acts[moment.tick] === "1" ? "acting" : "" },
    html("th", { scope: "row" }, agent.name),
    html(
      "td",
      {},
      clock(run.width, moment.slot, moment.tick, turn),
      html("small", { class: "notice" }, turn?.notice ?? ""),
    ),
    html("td", {}, ...heard),
    html(
      "td",
      {},
      html("small", { class: "entry" }, agent.entry),
      html("span", { class: "value" }, written(entries[agent.focus])),
      html("small", { class: "heard" }, isCoupled ? `heard as ${written(turn.heard)}` : ""),
    ),
    html("td", {}, bars(agent, entries, targetsOf(run, (point) => point.x[k]), run.ranges[k])),
  );
}

function drawAgents(run, moment) {
  const room = `(${byId("left").clientHeight}px - 4rem) / ${data.agents.length}`;
  byId("agents").style.setProperty("--row", `min(${room}, 8rem)`);
  byId("agents").replaceChildren(...data.agents.map((_, k) => agentRow(run, moment, k)));
}
