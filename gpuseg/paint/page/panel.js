// The parts of the page that are made from data. Names only ever become text.

export const $ = (selector) => document.querySelector(selector);
export const all = (selector) => [...document.querySelectorAll(selector)];

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function fillSelect(select, names, chosen) {
  select.replaceChildren(...names.map((name, index) => new Option(name, index, false, index === chosen)));
}

// Marks the one button of a group that is on.
export function press(group, value) {
  document.body.dataset[group] = value;
  for (const button of all(`button[data-${group}]`)) button.ariaPressed = button.dataset[group] === value;
}

export function listClasses(classes, choose, change) {
  const rows = classes.map((one, index) => {
    const color = element("input", { type: "color", value: one.color, ariaLabel: `Colour ${index + 1}` });
    const name = element("input", { type: "text", value: one.name, maxLength: 80, ariaLabel: `Name ${index + 1}` });
    color.readOnly = name.readOnly = !change;
    color.onchange = () => change?.({ number: index + 1, color: color.value });
    name.onchange = () => change?.({ number: index + 1, name: name.value });
    name.addEventListener("keydown", (event) => event.key === "Enter" && name.blur());
    name.onfocus = () => choose(index + 1);
    const key = index < 9 ? [element("kbd", {}, String(index + 1))] : [];
    return element("li", { onclick: () => choose(index + 1), hidden: Boolean(one.removed) }, color, name, ...key);
  });
  $("#classes").replaceChildren(...rows);
}

export function pickClass(value) {
  all("#classes li").forEach((row, index) => (row.ariaCurrent = index + 1 === value));
}

export function alert(message) {
  Object.assign($("#alert"), { hidden: !message, textContent: message ?? "" });
}

// The classes that can be counted, after a choice of none.
export function listCountable(classes) {
  const chosen = $("#count").value;
  const options = classes.flatMap(({ name, removed }, index) => (removed ? [] : new Option(name, index + 1)));
  $("#count").replaceChildren(new Option("Nothing", ""), ...options);
  $("#count").value = options.some((option) => option.value === chosen) ? chosen : "";
}

export function showSaved({ title = "Saved", files = [], remarks = [], commands = [] }) {
  const items = (texts) => texts.map((text) => element("li", {}, text));
  $("#saved h2").textContent = title;
  $("#files").replaceChildren(...items(files));
  $("#remarks").replaceChildren(...items(remarks));
  const parts = commands.flatMap(({ purpose, line }) => [element("h3", {}, purpose), element("pre", {}, line)]);
  $("#commands").replaceChildren(...parts);
  $("#saved").showModal();
}
