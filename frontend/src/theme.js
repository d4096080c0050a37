// Light or dark, read off the colour of the text, so that it works in any host.

const THEME_ATTRIBUTES = ["class", "data-theme", "data-jp-theme-light", "data-jp-theme-name"];
const STYLE_SHEET_MS = 300; // a host may mark the theme before its style sheet has loaded

export function themeOf(node) {
  const text = getComputedStyle(node).color || "rgb(0, 0, 0)";
  const [red, green, blue] = text.match(/[\d.]+/g).map(Number);
  return {
    dark: red + green + blue > 3 * 128,
    text: `rgb(${red}, ${green}, ${blue})`,
    grid: `rgba(${red}, ${green}, ${blue}, 0.12)`,
  };
}

/** Call `action` when the theme may have changed. Returns the function that stops that. */
export function onThemeChange(action) {
  const nowAndLater = () => {
    action();
    setTimeout(action, STYLE_SHEET_MS);
  };
  const observer = new MutationObserver(nowAndLater);
  observer.observe(document.body, { attributeFilter: THEME_ATTRIBUTES });
  const preference = matchMedia("(prefers-color-scheme: dark)");
  preference.addEventListener("change", nowAndLater);
  return () => {
    observer.disconnect();
    preference.removeEventListener("change", nowAndLater);
  };
}
