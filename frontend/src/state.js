// The values of the controls, by name.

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
    model.save_changes();
  }

  close() {
    for (const { model, attribute, follow } of Object.values(this.links)) {
      model.off(`change:${attribute}`, follow);
    }
  }
}
