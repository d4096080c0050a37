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

const SHARED = "phi4nb-control";

/** Values that are also traits of the widget. The page never waits for the kernel's answer. */
export class LiveState extends State {
  constructor(model, signal) {
    super();
    this.model = model;
    this.ids = {};
    for (const { name, id } of model.get("controls")) {
      this.ids[name] = id;
      const follow = () => super.set(name, model.get(`control_${name}`));
      model.on(`change:control_${name}`, follow);
      follow();
      // Tabs share κ. They tell each other directly, since the kernel may be busy.
      const overhear = ({ detail }) => detail.id === id && super.set(name, detail.value);
      document.addEventListener(SHARED, overhear, { signal });
    }
  }

  set(name, value) {
    this.model.set(`control_${name}`, value);
    document.dispatchEvent(new CustomEvent(SHARED, { detail: { id: this.ids[name], value } }));
    if (name !== "frame") this.sendSoon(); // so a film leaves the kernel idle
  }

  /** JupyterLab redraws its toolbars for every message, which costs more than our own picture. */
  sendSoon() {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.send(), REST_MS);
  }

  /** Tell the kernel now, if there is anything to tell. */
  send() {
    if (this.timer) this.model.save_changes();
    clearTimeout(this.timer);
    this.timer = null;
  }
}
