// The two ways in: as a widget with a kernel behind it, and as a saved page.
import { mountPage } from "./page.js";
import { Picture } from "./picture.js";
import { LiveState } from "./state.js";
import "./style.css";

/** A busy kernel cannot say that the picture is out of date, so the browser sees to that. */
function dimOnChanges(model, picture, signal) {
  let unanswered = 0;
  const update = () => picture.dim(model.get("stale") || unanswered > 0);
  const changed = ({ target }) => {
    if (!model.get("settings") || !target.closest(`.${model.get("settings")}`)) return;
    unanswered += 1;
    update();
    setTimeout(() => model.send({ dimmed: true })); // after the control's own message
  };
  document.addEventListener("change", changed, { capture: true, signal });
  model.on("msg:custom", () => {
    unanswered = Math.max(unanswered - 1, 0);
    update();
  });
  model.on("change:stale", update);
  update();
}

const STILL_MS = 150;

/** `action`, held back while the user moves a control in `el`: a new scene would make it stutter. */
function whenStill(el, action, signal) {
  let [lastMove, timer] = [-Infinity, undefined];
  for (const type of ["input", "keydown"])
    el.addEventListener(type, () => (lastMove = performance.now()), { capture: true, signal });
  signal.addEventListener("abort", () => clearTimeout(timer));
  return function attempt() {
    clearTimeout(timer);
    const wait = lastMove + STILL_MS - performance.now();
    if (wait > 0) timer = setTimeout(attempt, wait);
    else action();
  };
}

function render({ model, el }) {
  const closing = new AbortController();
  const state = new LiveState(model, closing.signal);
  const picture = new Picture(el, state, model.get("controls"), {
    pick: (point) => model.send({ picked: point }),
    zoomed: (zooms) => {
      model.set("zooms", { ...zooms });
      state.sendSoon();
    },
  });
  for (const type of ["click", "focusout"])
    el.addEventListener(type, () => setTimeout(() => state.send()));
  const followers = {
    zooms: () => picture.setZooms(model.get("zooms")),
    scene: whenStill(el, () => picture.show(JSON.parse(model.get("scene"))), closing.signal),
    notice: () => picture.setNotice(model.get("notice")),
  };
  for (const [name, follow] of Object.entries(followers)) {
    model.on(`change:${name}`, follow);
    follow();
  }
  dimOnChanges(model, picture, closing.signal);

  return () => {
    closing.abort();
    state.send();
    picture.close();
  };
}

for (const page of document.querySelectorAll(".phi4nb-page:not([data-mounted])")) mountPage(page);

export default { render };
