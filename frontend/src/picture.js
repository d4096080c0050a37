// One scene on the page: its sentence, controls, panels and readout.
import { CONTROLS, zoomButtons } from "./controls.js";
import { element, nearest } from "./dom.js";
import { Field } from "./field.js";
import { Plot } from "./plot.js";
import { onThemeChange, themeOf } from "./theme.js";

const PANELS = { Plot, Field };
const SCROLL_CLASS = "phi4nb-scroll-here";

export class Picture {
  /** `zoomed` hears of each zoom, and `pick` of a click in the phase diagram. */
  constructor(parent, state, controls, { zoomed, pick = null }) {
    Object.assign(this, { state, zoomed, pick, panels: [], zooms: {}, isHidden: true });
    this.controls = controls
      .filter(({ kind }) => kind)
      .flatMap((spec) => {
        const control = CONTROLS[spec.kind](spec, this);
        return spec.name === "kappa" ? [control, zoomButtons(this)] : [control];
      });
    this.hint = element("p", "phi4nb-hint");
    this.grid = element("div", "phi4nb-canvas");
    this.notice = element("div", "phi4nb-notice");
    this.notice.hidden = true;
    this.readout = element("div", "phi4nb-readout");
    this.readout.setAttribute("role", "status");
    const bar = element("div", "phi4nb-controls", ...this.controls.map(({ node }) => node));
    const stage = element("div", "phi4nb-stage", this.grid, this.notice);
    this.node = element("div", "phi4nb-picture", this.hint, bar, this.readout, stage);
    parent.append(this.node);

    state.listeners.push((name) => this.changed(name));
    // A hidden tab has no size and no colours, so it is drawn when it appears.
    this.sizes = new ResizeObserver(([{ contentRect }]) => {
      this.isHidden = !contentRect.width; // asking the page at every move would force a layout
      if (this.isBehind) this.drawAll();
    });
    this.sizes.observe(this.node);
    this.stopWatchingTheme = onThemeChange(() => {
      if (themeOf(this.node).text !== this.theme?.text) this.drawAll();
    });
  }

  show(scene) {
    if (this.scene && String(scene.transition) !== String(this.scene.transition)) {
      this.zooms = {};
      this.zoomed(this.zooms);
    }
    this.scene = scene;
    this.drawAll();
  }

  dim(isStale) {
    this.node.classList.toggle("phi4nb-stale", isStale);
  }

  setZooms(zooms) {
    if (JSON.stringify(zooms) === JSON.stringify(this.zooms)) return;
    this.zooms = { ...zooms };
    this.drawAll();
  }

  setNotice(text) {
    this.notice.textContent = text;
    this.notice.hidden = !text;
  }

  get frameCount() {
    return this.scene.panels.find(({ films }) => films)?.films[0].length;
  }

  /** The range that an axis is zoomed to. That of κ always holds the slider's value. */
  rangeOf(name) {
    if (name !== "kappa" || !this.scene.transition) return this.zooms[name];
    const [low, high] = this.zooms.kappa ?? this.scene.transition;
    const { kappa } = this.state.values;
    return [Math.min(low, kappa), Math.max(high, kappa)];
  }

  zoom(name, range) {
    this.zooms[name] = range;
    this.zoomed(this.zooms);
    const stops = this.scene.stops.kappa;
    if (name === "kappa" && range && stops?.length) {
      const inside = stops.filter((stop) => range[0] <= stop && stop <= range[1]);
      if (inside.length) this.state.set("kappa", inside[nearest(inside, this.state.values.kappa)]);
    }
    this.drawAll();
  }

  /** Whether κ has left the plots' range. The range then grows for good, or a drag would chase it. */
  followsKappa() {
    const range = this.rangeOf("kappa");
    if (String(range) === String(this.zooms.kappa ?? this.scene.transition ?? undefined))
      return false;
    this.zooms.kappa = range;
    this.zoomed(this.zooms);
    return true;
  }

  changed(name) {
    if (!this.scene) return;
    const choosesPanels = this.scene.panels.some(({ when }) => name in when);
    if (this.isHidden || choosesPanels || (name === "kappa" && this.followsKappa())) {
      return this.drawAll();
    }
    for (const panel of this.panels) {
      if (panel.dependsOn(name)) panel.draw();
      else panel.moveMarker();
    }
    this.drawText();
  }

  drawAll() {
    this.isBehind = this.isHidden;
    if (this.isBehind || !this.scene) return;
    this.theme = themeOf(this.node);
    this.followsKappa();
    const shown = this.scene.panels.filter(({ when }) => this.state.meets(when));
    const isSame =
      shown.length === this.panels.length &&
      shown.every(({ type }, index) => this.panels[index] instanceof PANELS[type]);
    if (!isSame) {
      for (const panel of this.panels) panel.close();
      this.panels = shown.map(({ type }) => new PANELS[type](this));
      this.grid.replaceChildren(...this.panels.map(({ node }) => node));
    }
    this.panels.forEach((panel, index) => panel.draw(shown[index]));
    this.hint.textContent = this.scene.hint;
    this.drawText();
    if (shown.length) this.scrollHereOnce();
  }

  drawText() {
    for (const control of this.controls) control.update();
    const { values } = this.state;
    const lines = this.scene.readout.filter(({ when }) => this.state.meets(when));
    const textOf = ({ at, texts, along }) => texts[at ? nearest(at, values[along]) : 0];
    this.readout.replaceChildren(...lines.map((line) => element("div", "", textOf(line))));
  }

  /** Run All leaves the page at its last cell. A notebook can ask to come back, with a class. */
  scrollHereOnce() {
    const target = this.node.closest(`.${SCROLL_CLASS}:not([data-scrolled])`);
    target?.setAttribute("data-scrolled", "");
    target?.scrollIntoView({ block: "start" });
  }

  close() {
    this.sizes.disconnect();
    this.stopWatchingTheme();
    for (const part of [...this.panels, ...this.controls]) part.close?.();
  }
}
