// The two ways in: as a widget with a kernel behind it, and as a saved page.
import { mountPage } from "./page.js";
import { Picture } from "./picture.js";
import { LiveState } from "./state.js";
import "./style.css";

async function render({ model, el }) {
  const state = await LiveState.of(model.widget_manager, model.get("controls"));
  const picture = new Picture(el, state, model.get("controls"), (point) => {
    model.send({ picked: point });
  });
  for (const type of ["click", "focusout"])
    el.addEventListener(type, () => setTimeout(() => state.send()));
  const showScene = () => picture.show(JSON.parse(model.get("scene")));
  const showNotice = () => picture.setNotice(model.get("notice"));
  model.on("change:scene", showScene);
  model.on("change:notice", showNotice);
  showScene();
  showNotice();

  // A busy kernel cannot say that the picture is out of date, so the browser sees to that.
  const settings = await Promise.all(
    model.get("settings").map((id) => model.widget_manager.get_model(id)),
  );
  const dim = () => picture.dim();
  for (const setting of settings) setting.on("change:index change:value", dim);

  return () => {
    for (const setting of settings) setting.off("change:index change:value", dim);
    state.close();
    picture.close();
  };
}

for (const page of document.querySelectorAll(".phi4nb-page:not([data-mounted])")) mountPage(page);

export default { render };
