// The values of the controls, by name.

const REST_MS = 200;

/** Values that live in the page alone. */
export class State {
  constructor(values = {}) {
    this.values = values;
    this.listeners = [];
  }

  set(name, value) {
    if (this.values[name] === value) return;
    this.values[name] = value;
    for (const listener of this.listeners) listener(name);
  }

  /** Whether every control that `when` names has the value given there. */
  meets(when) {
    return Object.entries(when).every(([name, value]) => this.values[name] === value);
  }
}

/** Values that are also those of ipywidgets. The page never waits for the kernel's answer. */
export class LiveState extends State {
  static async of(manager, controls) {
    const state = new LiveState();
    state.links = {};
    state.unsent = new Set();
    for (const { name, model_id, attribute } of controls) {
      const model = await manager.get_model(model_id);
      const follow = () => State.prototype.set.call(state, name, model.get(attribute));
      model.on(`change:${attribute}`, follow);
      follow();
      state.links[name] = { model, attribute, follow };
    }
    return state;
  }

  set(name, value) {
    const { model, attribute } = this.links[name];
    model.set(attribute, value);
    if (name === "frame") return; // it goes with the next change, so a film leaves the kernel idle
    // JupyterLab redraws its toolbars for every message, which costs more than our own picture.
    this.unsent.add(model);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.send(), REST_MS);
  }

  /** Tell the kernel now. */
  send() {
    for (const model of this.unsent) if (model.comm_live) model.save_changes();
    this.unsent.clear();
  }

  close() {
    clearTimeout(this.timer);
    for (const { model, attribute, follow } of Object.values(this.links)) {
      model.off(`change:${attribute}`, follow);
    }
  }
}
