// A saved page: the scenes that it carries, in tabs, with one set of control values.
import { button, element } from "./dom.js";
import { Picture } from "./picture.js";
import { State } from "./state.js";

export function mountPage(page) {
  page.dataset.mounted = "";
  const { tabs, values, selected, note } = JSON.parse(page.querySelector("script").textContent);
  const state = new State(values);
  const bar = element("div", "phi4nb-tabs");
  const body = element("div");
  let picture = null;
  const open = (chosen) => {
    picture?.close();
    body.replaceChildren();
    state.listeners = [];
    const zoomed = (zooms) => (tabs[chosen].zooms = zooms);
    picture = new Picture(body, state, tabs[chosen].controls, { zoomed });
    picture.setZooms(tabs[chosen].zooms);
    picture.show(tabs[chosen].scene);
    [...bar.children].forEach((tab, index) => tab.setAttribute("aria-pressed", index === chosen));
  };
  bar.append(...tabs.map(({ title }, index) => button(title, () => open(index))));
  bar.hidden = tabs.length === 1;
  page.append(bar, body, element("p", "phi4nb-limits", note));
  open(selected);
}
