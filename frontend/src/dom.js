// Small helpers. Text goes in as text, never as HTML.

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function button(text, action) {
  const made = element("button", "phi4nb-button", text);
  made.type = "button";
  made.addEventListener("click", action);
  return made;
}

/** The index of the value nearest to `target`. */
export function nearest(values, target) {
  let best = 0;
  values.forEach((value, index) => {
    if (Math.abs(value - target) < Math.abs(values[best] - target)) best = index;
  });
  return best;
}

/** A number without the noise of binary fractions. */
export const plain = (number, digits = 6) => String(Number(number.toPrecision(digits)));
