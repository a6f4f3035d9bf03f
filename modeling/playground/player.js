// The controls, the keys and the clock that moves through the chosen run.

const MILLISECONDS = { tick: 600, slot: 120 };
const state = {
  // What was asked of each control. It holds again as soon as the controls before it allow.
  wishes: data.controls?.map((control) => control.first),
  run: null,
  earlier: null,
  // The start, each tick of each recorded slot, and the end.
  moments: [],
  at: 0,
  timer: null,
  isFast: false,
};

const runsWith = (choices) =>
  data.runs.filter((run) => choices.every((choice, k) => run.setting[k] === choice));
const isOffered = (before, choice) => runsWith([...before, choice]).length > 0;

function wishedRun() {
  const setting = [];
  for (const wish of state.wishes) {
    setting.push(isOffered(setting, wish) ? wish : runsWith(setting)[0].setting[setting.length]);
  }
  return runsWith(setting)[0];
}

function momentsOf(run) {
  const ticks = run.slots.flatMap((slot) => slot.acting.map((_, tick) => ({ slot, tick })));
  return [{}, ...ticks, { isEnd: true }];
}

function differences(from, to) {
  return data.controls
    .map(({ title, choices }, k) => `${title.toLowerCase()}: ${choices[from.setting[k]]}`)
    .filter((_, k) => from.setting[k] !== to.setting[k])
    .join(", ");
}

// The new run is shown at the slot that the old one had reached.
function showWishedRun() {
  const [before, run, reached] = [state.run, wishedRun(), state.moments[state.at]];
  if (run === before) return;
  state.run = run;
  state.earlier = before?.slots ? { run: before, label: differences(before, run) } : null;
  if (run.slots) {
    state.moments = momentsOf(run);
    const isThere = ({ slot, isEnd }) => isEnd || slot?.number >= reached.slot?.number;
    state.at = state.at && state.moments.findIndex(isThere);
  } else {
    pause();
  }
  drawSetting();
  draw();
}

function choose(k, choice) {
  state.wishes[k] = choice;
  showWishedRun();
}

function chooseNext(k) {
  const { setting } = state.run;
  const count = data.controls[k].choices.length;
  const later = Array.from({ length: count }, (_, step) => (setting[k] + step + 1) % count);
  choose(k, later.find((choice) => isOffered(setting.slice(0, k), choice)));
}

function drawSetting() {
  const { setting, refusal, parameters, call = "" } = state.run;
  const method = data.methods[setting.at(-1)];
  [...byId("controls").children].forEach((group, k) => {
    group.querySelectorAll("button").forEach((button, choice) => {
      button.disabled = !isOffered(setting.slice(0, k), choice);
      button.setAttribute("aria-pressed", choice === setting[k]);
    });
  });
  byId("method").textContent = `${method.title}.`;
  byId("summary").textContent = method.summary + (parameters ? ` Here ${parameters}.` : "");
  byId("call").textContent = call;
  byId("time").max = state.moments.length - 1;
  if (refusal) announce(`This method does not apply to this model. ${refusal}`, false);
  else announce(data.notice, true);
}

function announce(notice, hasRun) {
  byId("notice").textContent = notice;
  byId("notice").hidden = !notice;
  byId("stage").hidden = byId("player").hidden = !hasRun;
}

function whoActs(slot, tick) {
  const count = slot.acting[tick];
  if (!slot.acting.some(Boolean)) return "No one acts: the coordinator waits for a late answer.";
  if (!count) return "No one acts.";
  const [one, several] = data.methods[state.run.setting.at(-1)].action;
  const names = data.agents.filter((_, k) => turnOf(slot, k).acts[tick] === "1").map((a) => a.name);
  const who =
    names.length === count && count <= 5
      ? new Intl.ListFormat("en").format(names)
      : `${whole(count)} of ${whole(data.agentCount)} agents`;
  const isLate = data.priceCount && tick >= state.run.width - slot.delay;
  return `${who} ${count === 1 ? one : several}${isLate ? ", too late for the next slot" : ""}.`;
}

function story({ slot, tick, isEnd }) {
  const { width, end, slots } = state.run;
  if (isEnd) return ["End.", `The run ${end.text}.`];
  if (!slot) return ["Start.", "Every agent stands at x = 0. Press Play or Step."];
  const skipped = slot.number - 1 - (slots[slots.indexOf(slot) - 1]?.number ?? 0);
  const sentences = [
    whoActs(slot, tick),
    slot.restart && "The method restarted just before this slot.",
    skipped && `(${whole(skipped)} earlier ${skipped === 1 ? "slot is" : "slots are"} skipped.)`,
  ];
  const when = `Slot ${whole(slot.number)} of ${whole(end.number)}, tick ${tick + 1} of ${width}.`;
  return [when, sentences.filter(Boolean).join(" ")];
}

function draw() {
  const { run, moments, at } = state;
  if (!run.slots) return;
  const moment = moments[at];
  const current = moment.isEnd ? run.end : moment.slot;
  const isComplete = moment.isEnd || moment.tick === run.width - 1;
  const complete = isComplete ? current : run.slots[run.slots.indexOf(current) - 1];
  [byId("when").textContent, byId("what").textContent] = story(moment);
  byId("time").value = at;
  byId("delay-key").hidden = !run.slots.some((slot) => slot.delay);
  drawAgents(run, moment);
  const last = Math.max(10, run.end.number, state.earlier?.run.end.number ?? 0);
  drawErrors(run, complete, last, state.earlier);
  if (data.priceCount) drawPrices(run, current, last);
}

function goTo(at) {
  state.at = Math.max(0, Math.min(at, state.moments.length - 1));
  draw();
}

// Moments 1 to H are the first slot's ticks, so each multiple of H ends a slot.
const slotEnd = (offset) => (Math.floor(state.at / state.run.width) + offset) * state.run.width;

function setTimer(timer) {
  clearTimeout(state.timer);
  state.timer = timer;
  byId("play-label").textContent = timer === null ? "Play" : "Pause";
  byId("story").setAttribute("aria-live", timer === null ? "polite" : "off");
}

const pause = () => setTimer(null);
const isAtEnd = () => state.at === state.moments.length - 1;

function playOn() {
  goTo(state.isFast ? slotEnd(1) : state.at + 1);
  setTimer(isAtEnd() ? null : setTimeout(playOn, MILLISECONDS[state.isFast ? "slot" : "tick"]));
}

function playOrPause() {
  if (state.timer !== null) return pause();
  if (isAtEnd()) state.at = 0;
  playOn();
}

function toggleFast() {
  state.isFast = !state.isFast;
  byId("fast").setAttribute("aria-pressed", state.isFast);
}

const jump = (where) => () => {
  pause();
  goTo(where());
};

// Each has its keys and, mostly, a button. Presenters' clickers send PageUp and PageDown.
const COMMANDS = [
  { id: "start", key: "Home", act: jump(() => 0) },
  { id: "back", key: "ArrowLeft", act: jump(() => state.at - 1) },
  { id: "play", key: " ", act: playOrPause },
  { id: "step", key: "ArrowRight", act: jump(() => state.at + 1) },
  { id: "next-slot", key: "PageDown", act: jump(() => slotEnd(1)) },
  { key: "PageUp", act: jump(() => slotEnd(state.at % state.run.width ? 0 : -1)) },
  { id: "end", key: "End", act: jump(() => Infinity) },
  { id: "fast", key: "f", act: toggleFast },
];

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === " " && event.target instanceof HTMLButtonElement) return;
  const pressed = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const control = data.controls.findIndex(({ key }) => key === pressed);
  const command = state.run.slots && COMMANDS.find(({ key }) => key === pressed);
  if (control < 0 && !command) return;
  event.preventDefault();
  if (command) command.act();
  else chooseNext(control);
}

function controlGroup({ title, key, choices }, k) {
  const buttons = choices.map((label, choice) => {
    const button = html("button", {}, label);
    button.addEventListener("click", () => choose(k, choice));
    return button;
  });
  const heading = html("h2", {}, `${title} `, html("kbd", {}, key.toUpperCase()));
  return html("div", { role: "group", "aria-label": title }, heading, ...buttons);
}

function entitle(id, title, shown, count) {
  byId(id).append(title, html("small", {}, shown < count ? ` ${shown} of ${whole(count)}` : ""));
}

function setUp() {
  byId("controls").append(...data.controls.map(controlGroup));
  entitle("agents-title", "Agent", data.agents.length, data.agentCount);
  entitle("price-title", "Prices", data.prices.length, data.priceCount);
  byId("price-legend").append(...priceKeys());
  const longest = data.agents.reduce((a, b) => (b.size > a.size ? b : a));
  if (longest.size > 1) entitle("bars-title", "Its entries", longest.shown, longest.size);
  const letters = Math.max(...data.agents.map(({ name }) => name.length));
  byId("agents").style.setProperty("--name-size", `clamp(0.75rem, ${8.8 / letters}rem, 1.1rem)`);
  byId("price-figure").hidden = !data.priceCount;
  byId("error-figure").hidden = !ERRORS.some(({ isKnown }) => isKnown);
  byId("optimum-key").hidden = !data.optimum;
  for (const { id, act } of COMMANDS) if (id) byId(id).addEventListener("click", act);
  byId("time").addEventListener("input", jump(() => Number(byId("time").value)));
  // After a click of the mouse, Space should play, and not press that button again.
  document.addEventListener("click", (event) => event.detail && document.activeElement.blur());
  document.addEventListener("keydown", onKey);
  window.addEventListener("resize", draw);
  showWishedRun();
}

if (data.runs.length) setUp();
else announce(`There is no run to play. ${data.notice}`, false);
