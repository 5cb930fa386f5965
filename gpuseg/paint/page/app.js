// What the page holds, and what each control does to it.

import { watch } from "./gestures.js";
import * as layers from "./layers.js";
import { Outbox, Stopped, Superseded, ask, askFacts, askLayer } from "./link.js";
import { $, alert, all, fillSelect, listClasses, listCountable, pickClass, press, showSaved } from "./panel.js";
import { Stage } from "./stage.js";
import { asBase64, follow } from "./work.js";

// How long the hand must rest before the exact result is sought, and how often a server is tried again.
const REST_MS = 250;
const RETRY_MS = 3000;
const UNSURE = "#f0e442";
const SHADE = "#061a30";

const stage = new Stage($("#stage"));
const state = { value: 1, tool: "brush", view: "overlay", strokes: [], isPanning: false };
let workspace, outbox;

const isObject = () => state.sheet.mode === "object";
const sides = () => ["Object", "Background"].map((name, index) => ({ name, color: workspace.colors[index] }));
const classes = () => (isObject() ? sides() : workspace.classes);
const colors = () => classes().map((one) => one.color);
const slice = () => ({ ...state.sheet, z: $("#depth").value });
const radius = () => Math.round((2 ** $("#size").value - 1) / 2) + 0.5;
const isHere = (entry) => ["picture", "time", "mode"].every((x) => entry.sheet[x] === state.sheet[x]);

function tell(text, phase) {
  $("#status").textContent = text;
  document.body.dataset.phase = phase;
}

// Each call of the result makes its earlier calls stale. `step` awaits something, and ends a stale call.
function latest(work) {
  let newest;
  return async (...given) => {
    const own = (newest = Symbol());
    const step = async (promise) => {
      const found = await promise;
      if (own !== newest) throw new Superseded();
      return found;
    };
    try {
      await work(step, ...given);
    } catch (error) {
      if (own !== newest) return;
      // Otherwise another tab took the solver.
      if (error instanceof Superseded) state.retry = setTimeout(refresh, RETRY_MS * (1 + Math.random()));
      else fail(error);
    }
  };
}

function fail(error) {
  const isStopped = error instanceof Stopped;
  alert(error.message + (isStopped ? " Your marks are kept, and so are any that you make now." : ""));
  tell(isStopped ? "No server" : "Something failed", "failed");
  showHistory();
  clearTimeout(state.retry);
  if (state.facts && (isStopped || outbox.entries.length)) state.retry = setTimeout(refresh, RETRY_MS);
}

function showHistory() {
  const waiting = outbox?.entries.length ?? 0;
  $("#kept").textContent = waiting ? `${waiting} not yet on disk` : state.facts ? "Marks are on disk" : "";
  $("#undo").disabled = !state.facts || !(state.facts.canUndo || outbox.entries.some(isHere));
  $("#redo").disabled = !state.facts?.canRedo;
  $("#save").disabled = $("#clear").disabled = !state.facts;
}

function showResult() {
  const { result, view } = state;
  const [shown, opacity] = [[], Number($("#opacity").value)];
  const tints = isObject() ? [colors()[0], null] : colors();
  if (result && view === "overlay" && isObject()) {
    shown.push({ ...layers.veil(result, 2, SHADE, (value) => 255 - value), opacity: Math.sqrt(opacity) });
  } else if (result && view === "overlay") {
    shown.push({ ...layers.classes(result, tints), opacity });
  } else if (result && view === "unsure") {
    shown.push({ ...layers.veil(result, 1, SHADE, () => 255), opacity: Math.sqrt(opacity) });
    shown.push(layers.veil(result, 1, UNSURE, (value) => (value * value) / 255));
  }
  if (shown.length) shown.push({ ...layers.outlines(result, tints), opacity: Math.min(1, 3 * opacity) });
  if (shown.length && !isObject() && result.planes[2]) shown.push(layers.veil(result, 2, "#ffffff"));
  showCount();
  const cut = result && view === "cutout" ? layers.veil(result, 2, "#000000") : null;
  stage.show({ layers: shown, cut, hidesMarks: view === "picture" || view === "cutout" });
}

function showCount() {
  const count = state.result?.objects ?? null;
  const text = `${state.result?.isExact ? "" : "About "}${count} ${count === 1 ? "object" : "objects"}`;
  $("#objects").value = count === null ? "" : text;
}

function trackedStatus({ confidence, isStale }) {
  if (isStale) return "The marks have changed. Press Track to apply them.";
  if (confidence === 0) return "Tracked. The object is not seen in this frame.";
  return `Tracked, with a confidence of ${confidence.toFixed(2)}. Paint where it is wrong, and press Track again.`;
}

// Where a result of classes comes from.
function origin({ learnedFrom, isUnfamiliar }) {
  if (isObject()) return "";
  if (isUnfamiliar) return " It is unlike all that the model learned from: add some marks here.";
  if (learnedFrom === 0) return " It is from the loaded model.";
  return ` It is learned from ${learnedFrom} marked ${learnedFrom === 1 ? "picture" : "pictures"}.`;
}

// The server's marks, and over them the strokes that those do not hold yet.
function showStrokes(drawing = []) {
  const edits = state.strokes.map((entry) => entry.edit);
  const own = edits.filter((edit) => edit.kind === "stroke" && edit.z === Number($("#depth").value));
  const strokes = [...own, ...drawing].map((edit) => ({ ...edit, color: colors()[edit.value - 1] }));
  const boxed = edits.findLast((edit) => edit.kind === "box") ?? state.facts;
  stage.show({ strokes, box: boxed?.box });
}

function showMarks() {
  stage.show({ marks: state.marks && layers.classes(state.marks, colors()) });
  showStrokes(state.drawing);
}

const refresh = latest(async (step) => {
  if (!state.facts) return;
  tell("Working…", "working");
  showHistory();
  await step(outbox.send());
  const solve = async (exact) => {
    const found = await step(askLayer("result", { ...slice(), exact, soft: $("#soft").checked, count: $("#count").value }));
    state.result = found.planes.length ? found : null;
    showResult();
    stage.afterDrawing(() => document.dispatchEvent(new CustomEvent("overlay", { detail: found.isExact })));
    return found;
  };
  // The marks are fetched even if there is no result, and after it, so as not to hold it up.
  const preview = await solve(false).catch((error) => ({ error }));
  state.marks = await step(askLayer("marks", slice()));
  state.strokes = state.strokes.filter((entry) => !(entry.facts?.version <= state.marks.version));
  Object.assign(state.facts, state.marks);
  showMarks();
  await step(outbox.confirm());
  showHistory();
  if (preview.error) throw preview.error;
  alert(null);
  if (preview.hint) return tell(preview.hint, "done");
  if (preview.tracked) return tell(trackedStatus(preview.tracked), "done");
  if (!preview.hasExact) return tell(`A preview at a smaller size. Save solves the whole picture.${origin(preview)}`, "done");
  if (!preview.isExact) {
    tell("Preview", "preview");
    await step(new Promise((resolve) => setTimeout(resolve, REST_MS)));
    await solve(true);
  }
  tell(`This is what Save will write.${origin(state.result ?? preview)}`, "done");
});

const showPicture = latest(async (step) => {
  if (!state.facts) return;
  const channels = all("#channels select").map((select) => select.value);
  const file = await step(ask("image", { ...slice(), channels, low: $("#low").value, high: $("#high").value }));
  stage.show({ picture: await step(createImageBitmap(new Blob([file]))) });
});

const open = latest(async (step, changes) => {
  const isNew = state.sheet.picture !== changes.picture && "picture" in changes;
  const sheet = (state.sheet = { ...state.sheet, ...(isNew && { time: 0 }), ...changes });
  Object.assign(state, { facts: null, result: null, marks: null, strokes: outbox.entries.filter(isHere) });
  refresh();
  showPicture();
  history.replaceState(null, "", `#${new URLSearchParams(sheet)}`);
  document.title = `${workspace.pictures[sheet.picture]} – gpuseg paint`;
  $("#pictures").value = sheet.picture;
  $("#previous").disabled = sheet.picture === 0;
  $("#next").disabled = sheet.picture === workspace.pictures.length - 1;
  $("#notes").textContent = "";
  press("mode", sheet.mode);
  if (!isObject() && state.tool === "box") choose("tool", "brush");
  if (!isObject() && state.view === "cutout") choose("view", "overlay");
  stage.show({ layers: [], cut: null, marks: null, strokes: [], box: null, ...(isNew && { picture: null }) });
  alert(null);
  tell("Opening…", "working");
  showClasses();
  showHistory();

  const facts = await step(askFacts("sheet", sheet));
  if (facts.isVolume && isObject()) return open({ mode: "classes" });
  workspace.classes = facts.classes;
  state.facts = facts;
  if (state.fitted !== sheet.picture) setUpControls(facts);
  state.fitted = sheet.picture;
  $("[data-mode=object]").disabled = facts.isVolume;
  $("#notes").textContent = $("#notes").title = facts.notes.join("; ");
  $("#time").value = sheet.time;
  showClasses();
  showNumbers();
  showStrokes();
  await step(showPicture());
  refresh();
});

// Contrast, channels and brush last from picture to picture, as long as those are alike.
function setUpControls({ shape, times, channels, shown }) {
  const [depth, height, width] = shape;
  if (state.channels !== channels) {
    const names = Array.from({ length: channels }, (_, index) => String(index + 1));
    all("#channels select").forEach((select, index) => fillSelect(select, names, shown[index]));
  }
  const side = Math.log2(Math.max(width, height));
  if (!(Math.abs(side - state.side) < 0.5)) $("#size").value = Math.max(0, side - 6);
  Object.assign(state, { channels, side });
  Object.assign($("#depth"), { max: depth - 1, value: depth >> 1 });
  $("#time").max = times - 1;
  $("#channels").hidden = channels === 1;
  $("#depth-row").hidden = depth === 1;
  $("#time-row").hidden = times === 1;
  stage.size = [width, height];
  stage.fit();
}

function showNumbers() {
  $("#size-shown").value = `${2 * radius()} px`;
  $("#depth-shown").value = `${Number($("#depth").value) + 1} of ${Number($("#depth").max) + 1}`;
  // From 0, as files and commands number frames.
  $("#time-shown").value = `${$("#time").value} of 0–${$("#time").max}`;
}

function showClasses() {
  const present = classes().flatMap((one, index) => (one.removed ? [] : index + 1));
  listClasses(classes(), chooseClass, isObject() ? null : (change) => changeSettings(change).catch(fail));
  if (!present.includes(state.value)) state.value = present.at(-1);
  pickClass(state.value);
  listCountable(workspace.classes);
  $("#add").disabled = present.length >= workspace.mostClasses;
  $("#remove").disabled = present.length <= 2;
}

function showSettings() {
  $("#soft").checked = workspace.soft;
  $("#teacher").value = workspace.teacher;
  $("#teacher [value=loaded]").disabled = !workspace.hasModel;
}

// The server is sent only what has changed, and answers with all, so that tabs do not undo each other.
async function changeSettings(change, route = "settings") {
  const facts = await askFacts(route, {}, change);
  adopt(facts);
  return facts;
}

function adopt(facts) {
  workspace = facts;
  // Rows that are made anew would lose what is being typed.
  if (!document.activeElement.matches("#classes input")) showClasses();
  listCountable(workspace.classes);
  showSettings();
  showMarks();
  showResult();
}

// For a change that gives another result.
function reconfigure(change, route) {
  tell("Working…", "working");
  return changeSettings(change, route).then(() => refresh(), fail);
}

async function removeClass() {
  const { name } = classes()[state.value - 1];
  if (!confirm(`Remove “${name}”, and its marks on every picture? This cannot be undone.`)) return;
  await outbox.send();
  await reconfigure({ remove: state.value });
}

async function startWork(route) {
  await outbox.send();
  await finishWork(await askFacts(route, { ...state.sheet, count: $("#count").value }, {}));
}

async function finishWork(started) {
  const showNewest = ({ kind, picture, done }) => {
    if (kind === "track" && picture === state.sheet.picture && done > 0) return open({ time: done - 1 });
  };
  const facts = await follow(started, showNewest);
  if (facts.kind === "track") {
    await showNewest(facts);
    const frames = facts.doubtful ?? [];
    if (frames.length) $("#notes").textContent = $("#notes").title = `Worth a look: frames ${frames.join(", ")}`;
  } else if (facts.kind === "apply") {
    const title = facts.isStopped ? `Stopped after ${facts.done} of ${facts.total}` : "Applied to all";
    showSaved({ ...facts, title });
  } else if (facts.leastSure) open(facts.leastSure);
  else if (!facts.isStopped) alert("There is no unmarked picture that this model can take.");
}

function chooseClass(value) {
  if (value > classes().length || classes()[value - 1].removed) return;
  pickClass((state.value = value));
  choose("tool", "brush");
}

function choose(group, value) {
  press(group, (state[group] = value));
  if (group === "view") showResult();
}

function edit(change) {
  if (!state.facts) return;
  state.strokes.push(outbox.add(state.sheet, change));
  showStrokes();
  refresh();
}

function undo() {
  const last = outbox.entries.findLast(isHere);
  if (document.body.dataset.phase !== "failed" || !last || last.facts) return edit({ kind: "undo" });
  // With no server, an edit that it never took is simply forgotten.
  outbox.drop(last);
  state.strokes = state.strokes.filter((entry) => entry !== last);
  showStrokes();
  showHistory();
}

function changeOf(tool, points) {
  if (tool !== "box") {
    const value = tool === "eraser" ? 0 : state.value;
    return { kind: "stroke", value, radius: radius(), z: Number($("#depth").value), points };
  }
  const [a, b] = [points[0], points.at(-1)];
  const box = [Math.min, Math.max].flatMap((end) => [end(a[0], b[0]), end(a[1], b[1])]);
  const isClick = Math.min(box[2] - box[0], box[3] - box[1]) * stage.scale < 4;
  return { kind: "box", box: isClick ? null : box };
}

watch($("#stage"), stage, {
  tool: () => (state.isPanning || !state.facts ? "pan" : state.tool),
  finish: (tool, points) => edit(changeOf(tool, points)),
  draw(tool, points) {
    const change = tool && changeOf(tool, points);
    showStrokes((state.drawing = change?.kind === "stroke" ? [change] : []));
    if (change?.kind === "box") stage.show({ box: change.box });
  },
  hover(screen) {
    const side = `${2 * radius() * stage.scale}px`;
    $("#brush").hidden = !screen || !["brush", "eraser"].includes(state.tool);
    if (screen) Object.assign($("#brush").style, { left: `${screen[0]}px`, top: `${screen[1]}px`, width: side, height: side });
  },
});

async function save() {
  $("#save").disabled = true;
  const before = [$("#status").textContent, document.body.dataset.phase];
  tell("Solving at full size, and saving…", "saving");
  try {
    await outbox.send();
    showSaved(await askFacts("save", { ...state.sheet, soft: $("#soft").checked }, {}));
    refresh();
  } catch (error) {
    fail(error);
    if (!(error instanceof Stopped)) tell(...before);
  }
}

function nudge(selector, step) {
  $(selector).value = Number($(selector).value) + step;
  $(selector).dispatchEvent(new Event("input"));
}

function stepTime(step) {
  const time = state.sheet.time + step;
  if (time >= 0 && time <= Number($("#time").max)) open({ time });
}

function connectControls() {
  const clicks = {
    previous: () => open({ picture: state.sheet.picture - 1 }),
    next: () => open({ picture: state.sheet.picture + 1 }),
    undo,
    redo: () => edit({ kind: "redo" }),
    clear: () => edit({ kind: "clear" }),
    save,
    help: () => $("#keys").showModal(),
    in: () => stage.zoom(1.4),
    out: () => stage.zoom(1 / 1.4),
    fit: () => stage.fit(),
    async add() {
      const { number } = await changeSettings({ add: true });
      chooseClass(number);
    },
    remove: removeClass,
    track: () => startWork("track"),
    survey: () => startWork("survey"),
    apply: () => startWork("apply"),
    load: () => $("#model").click(),
  };
  for (const [id, act] of Object.entries(clicks)) $(`#${id}`).onclick = () => act()?.catch(fail);
  for (const group of ["tool", "view"]) {
    for (const button of all(`button[data-${group}]`)) button.onclick = () => choose(group, button.dataset[group]);
    press(group, state[group]);
  }
  for (const button of all("button[data-mode]")) {
    button.onclick = () => {
      open({ mode: button.dataset.mode });
      changeSettings({ mode: button.dataset.mode }).catch(fail);
    };
  }
  $("#pictures").onchange = ({ target }) => {
    target.blur();
    open({ picture: Number(target.value) });
  };
  $("#time").oninput = $("#size").oninput = showNumbers;
  $("#time").onchange = ({ target }) => open({ time: Number(target.value) });
  $("#opacity").oninput = showResult;
  $("#soft").onchange = ({ target }) => reconfigure({ soft: target.checked });
  $("#teacher").onchange = ({ target }) => {
    target.blur();
    reconfigure({ teacher: target.value });
  };
  $("#count").onchange = ({ target }) => {
    target.blur();
    refresh();
  };
  $("#model").onchange = async ({ target }) => {
    const content = await asBase64(target.files[0]);
    target.value = "";
    reconfigure({ content }, "model");
  };
  addEventListener("focus", () => askFacts("workspace").then(adopt, () => {}));
  for (const control of all("#low, #high, #channels select")) control.oninput = () => showPicture();
  $("#depth").oninput = () => {
    showNumbers();
    showPicture();
    refresh();
  };
}

function connectKeys() {
  const others = {
    "[": () => nudge("#size", -0.5),
    "]": () => nudge("#size", 0.5),
    ArrowUp: () => nudge("#depth", 1),
    ArrowDown: () => nudge("#depth", -1),
    ",": () => stepTime(-1),
    ".": () => stepTime(1),
    " ": () => (state.isPanning = true),
  };
  addEventListener("keydown", (event) => {
    const { target, ctrlKey, metaKey, shiftKey, altKey } = event;
    let key = event.key.length === 1 ? event.key.toLowerCase().replace("=", "+") : event.key;
    const isOwn = key === " " ? target.matches(":is(button, input):focus-visible") : /^Arrow/.test(key) && target.type === "range";
    if ($("dialog[open]") || target.matches("[type=text]:read-write, select") || isOwn) return;
    if ((ctrlKey || metaKey || altKey) && !(altKey ? "[]" : "zys[]").includes(key)) return;
    if (key === "z" && shiftKey) key = "y";
    const button = all("button[data-key]").find((x) => x.dataset.key === key && x.offsetParent);
    const act = button ? () => button.click() : /^[1-9]$/.test(key) ? () => chooseClass(Number(key)) : others[key];
    if (!act) return;
    event.preventDefault();
    act();
  });
  addEventListener("keyup", (event) => (state.isPanning &&= event.key !== " "));
  addEventListener("blur", () => (state.isPanning = false));
}

try {
  workspace = await askFacts("workspace");
  outbox = new Outbox(workspace.folder, workspace.stems);
  const wanted = new URLSearchParams(location.hash.slice(1));
  const picture = Number(wanted.get("picture")) in workspace.pictures ? Number(wanted.get("picture")) : 0;
  const mode = ["object", "classes"].includes(wanted.get("mode")) ? wanted.get("mode") : workspace.mode;
  state.sheet = { picture, time: Number(wanted.get("time")) || 0, mode };
  fillSelect($("#pictures"), workspace.pictures, picture);
  connectControls();
  connectKeys();
  showSettings();
  open({});
  const work = await askFacts("progress");
  if (work.isRunning) await finishWork(work);
} catch (error) {
  fail(error);
}
