// The controls that act in the browser. Each has a `node`, and an `update` that shows its value.
import { button, element, nearest, plain } from "./dom.js";

const KEY_STEPS = {
  ArrowRight: 1,
  ArrowUp: 1,
  ArrowLeft: -1,
  ArrowDown: -1,
  PageUp: 10,
  PageDown: -10,
};
const FRAME_MS = 400;

/** It rests only on `stops`, the values that have data. Arrow keys go from one to the next. */
function slider({ name, label }, picture) {
  const { state } = picture;
  const input = element("input");
  Object.assign(input, { type: "range", step: "any" });
  input.setAttribute("role", "slider");
  input.setAttribute("aria-label", label);
  const shown = element("span", "phi4nb-value");
  const stops = () => picture.scene.stops[name] ?? [];
  const moveBy = (steps, from) => {
    const all = stops();
    const index = Math.min(Math.max(nearest(all, from) + steps, 0), all.length - 1);
    if (all.length) state.set(name, all[index]);
  };
  const update = () => {
    const value = state.values[name];
    const [min, max] = picture.rangeOf(name) ?? [stops()[0] ?? value, stops().at(-1) ?? value];
    Object.assign(input, { min, max, value, disabled: !stops().length });
    const aria = { valuemin: min, valuemax: max, valuenow: value };
    for (const [key, number] of Object.entries(aria))
      input.setAttribute(`aria-${key}`, plain(number));
    shown.textContent = plain(value);
  };
  input.addEventListener("input", () => {
    moveBy(0, input.valueAsNumber);
    update();
  });
  const pressed = (event) => {
    if (event.target !== input || !(event.key in KEY_STEPS)) return;
    event.preventDefault();
    event.stopPropagation(); // JupyterLab would move to another cell
    moveBy(KEY_STEPS[event.key], state.values[name]);
  };
  addEventListener("keydown", pressed, true); // on the window, or Notebook 7 would take the key
  const node = element("label", `phi4nb-slider phi4nb-${name}`, label, input, shown);
  return { node, update, close: () => removeEventListener("keydown", pressed, true) };
}

function toggle({ name, label }, { state }) {
  const input = element("input");
  input.type = "checkbox";
  input.addEventListener("change", () => state.set(name, input.checked));
  const update = () => (input.checked = state.values[name]);
  return { node: element("label", "", input, label), update };
}

function choice({ name, options }, { state }) {
  const buttons = options.map((text, index) => button(text, () => state.set(name, index)));
  const update = () =>
    buttons.forEach((each, index) =>
      each.setAttribute("aria-pressed", index === state.values[name]),
    );
  return { node: element("span", "phi4nb-group", ...buttons), update };
}

/** While it is on, it advances the control "frame". */
function play({ name, label }, picture) {
  const { state } = picture;
  const node = button(label, () => state.set(name, !state.values[name]));
  const timer = setInterval(() => {
    const count = picture.frameCount;
    if (state.values[name] && count && !picture.isHidden) {
      state.set("frame", (state.values.frame + 1) % count);
    }
  }, FRAME_MS);
  const update = () => node.setAttribute("aria-pressed", state.values[name]);
  return { node, update, close: () => clearInterval(timer) };
}

/** Buttons for the two usual ranges of κ. */
export function zoomButtons(picture) {
  const toTransition = button("transition", () => {
    const { transition, stops } = picture.scene;
    const kappa = picture.state.values.kappa;
    if (kappa < transition[0] || kappa > transition[1]) {
      const middle = (transition[0] + transition[1]) / 2;
      picture.state.set("kappa", stops.kappa[nearest(stops.kappa, middle)]);
    }
    picture.zoom("kappa", transition);
  });
  const toWhole = button("all κ", () => picture.zoom("kappa", picture.scene.whole));
  const node = element("span", "phi4nb-group", toTransition, toWhole);
  return { node, update: () => (node.hidden = !picture.scene.transition) };
}

export const CONTROLS = { slider, toggle, choice, play };
