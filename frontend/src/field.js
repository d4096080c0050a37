// A field as an image, with time upwards.
import { element, nearest } from "./dom.js";

export class Field {
  constructor(picture) {
    this.picture = picture;
    this.title = element("div", "phi4nb-title");
    this.canvas = element("canvas");
    this.canvas.setAttribute("role", "img");
    this.scale = element("div", "phi4nb-scale");
    const frame = element("div", "phi4nb-frame", this.canvas);
    this.node = element("div", "phi4nb-panel phi4nb-field", this.title, frame, this.scale);
  }

  dependsOn(name) {
    return name === "kappa" || name === "frame";
  }

  draw(spec = this.spec) {
    if (spec !== this.spec) this.drawScale(spec);
    this.spec = spec;
    const { kappa, frame } = this.picture.state.values;
    const film = spec.films[nearest(spec.at, kappa ?? 0)];
    const [title, encoded] = film[(frame ?? 0) % film.length];
    if (encoded === this.shown && title === this.title.textContent) return;
    this.shown = encoded;
    const [rows, columns] = spec.shape;
    const levels = atob(encoded);
    const image = new ImageData(columns, rows);
    for (let site = 0; site < levels.length; site++) {
      const flipped = (rows - 1 - Math.floor(site / columns)) * columns + (site % columns);
      const colour = spec.palette[levels.charCodeAt(site)]; // none between two slices
      if (colour) image.data.set([...colour, 255], 4 * flipped);
    }
    Object.assign(this.canvas, { width: columns, height: rows });
    this.canvas.getContext("2d").putImageData(image, 0, 0);
    this.canvas.setAttribute("aria-label", title);
    this.title.textContent = title;
  }

  drawScale({ palette, limit, label }) {
    const bar = element("span", "phi4nb-bar");
    bar.style.background = `linear-gradient(to right, ${palette.map((rgb) => `rgb(${rgb})`)})`;
    this.scale.replaceChildren(`${label}: −${limit}`, bar, `${limit}`);
  }

  moveMarker() {}

  close() {}
}
