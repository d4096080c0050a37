// One plot: Chart.js draws it, and the marker and the zoom lie over it, so they need no redraw.
import {
  Chart,
  Filler,
  Legend,
  LineController,
  LineElement,
  LinearScale,
  LogarithmicScale,
  PointElement,
  Title,
  Tooltip,
} from "chart.js";
import { datasetsOf, decorations, pointsOf } from "./datasets.js";
import { element, nearest, plain } from "./dom.js";

Chart.register(
  Filler,
  Legend,
  LineController,
  LineElement,
  LinearScale,
  LogarithmicScale,
  PointElement,
  Title,
  Tooltip,
);

const LEAST_DRAG = 8; // pixels; a shorter drag is a click
const MARGIN = 0.06; // of the data's range, above and below

/** All ticks of an axis are written alike: with an exponent if the largest is tiny. */
function tick(value, ticks) {
  const isTiny = value !== 0 && ticks.every((each) => Math.abs(each.value) < 1e-3);
  const text = isTiny ? Number(value.toPrecision(3)).toExponential() : plain(value, 8);
  return text.replace("-", "−").replace("e-", "e−");
}

/** On a narrow axis Chart.js may leave a single tick, which gives no scale. */
function ensureTwoTicks(scale) {
  if (scale.type !== "linear" || scale.ticks.length > 1) return;
  const half = (scale.max - scale.min) / 2;
  const decade = 10 ** Math.floor(Math.log10(half));
  const step = decade * [5, 2, 1].find((factor) => factor * decade <= half);
  const first = Math.ceil(scale.min / step);
  const length = Math.floor(scale.max / step) - first + 1;
  scale.ticks = Array.from({ length }, (_, index) => ({ value: (first + index) * step }));
}

function axis(label, logarithmic, [min, max], theme) {
  const isDecade = (value) => /^1e/.test(Number(value.toPrecision(3)).toExponential());
  const isLabelled = (value, ticks) =>
    !logarithmic || isDecade(value) || ticks.filter((each) => isDecade(each.value)).length < 2;
  return {
    type: logarithmic ? "logarithmic" : "linear",
    min,
    max,
    title: { display: true, text: label, color: theme.text, padding: 2 },
    afterBuildTicks: ensureTwoTicks,
    grid: { color: theme.grid },
    border: { color: theme.text },
    ticks: {
      color: theme.text,
      includeBounds: false,
      maxRotation: 0,
      autoSkip: true,
      maxTicksLimit: logarithmic ? undefined : 9,
      callback: (value, _, ticks) => (isLabelled(value, ticks) ? tick(value, ticks) : null),
    },
  };
}

/** The plot's own range, widened for a histogram that has outgrown it. */
function widthOf({ x_range: range, series }, points) {
  if (!series.some(({ at }) => at)) return range ?? [];
  const xs = [...range, ...points.map(({ x }) => x)];
  return [Math.min(...xs), Math.max(...xs)];
}

/** What the points between `left` and `right` need, error bars included. */
function heightOf(points, [left = -Infinity, right = Infinity]) {
  const inside = points.filter(({ x, y }) => left <= x && x <= right && y !== null);
  const low = Math.min(...inside.map(({ y, error }) => y - error));
  const high = Math.max(...inside.map(({ y, error }) => y + error));
  return low < high ? [low - MARGIN * (high - low), high + MARGIN * (high - low)] : [];
}

function tooltipText({ dataset, raw }) {
  const error = raw.error ? ` ± ${plain(raw.error, 2)}` : "";
  const digits = raw.error ? Math.log10(Math.abs(raw.y) / raw.error) + 2 : 6;
  const value = plain(raw.y, Math.min(Math.max(Math.round(digits), 1), 12));
  return `${dataset.label} ${value}${error}${raw.reliable ? "" : " (not reliable)"}`;
}

export class Plot {
  constructor(picture) {
    this.picture = picture;
    this.canvas = element("canvas");
    this.canvas.setAttribute("role", "img");
    this.marker = element("div", "phi4nb-marker");
    this.selection = element("div", "phi4nb-selection");
    this.node = element("div", "phi4nb-panel", this.canvas, this.marker, this.selection);
    this.listen();
  }

  /** Plots along κ zoom together. */
  get axisName() {
    return this.spec.along_kappa ? "kappa" : this.spec.title;
  }

  /** Whether a change of this control needs more than a move of the marker. */
  dependsOn(name) {
    if (name === "kappa") return this.spec.series.some(({ at }) => at);
    if (name === "kappa_c" || name === "nu") return this.spec.collapses;
    return this.spec.series.some(({ when }) => name in when);
  }

  /** Without a new `spec`, only the points and the ranges change, which is much faster. */
  draw(newSpec) {
    const spec = (this.spec = newSpec ?? this.spec);
    const { state, theme } = this.picture;
    const shown = spec.series.filter(({ when }) => state.meets(when));
    const points = shown.map((series) => pointsOf(series, spec, state.values));
    const across = this.picture.rangeOf(this.axisName) ?? widthOf(spec, points.flat());
    const up = spec.y_range ?? (spec.log_y ? [] : heightOf(points.flat(), across));
    const data = {
      datasets: shown.flatMap((series, index) => datasetsOf(series, points[index], theme)),
    };
    this.canvas.setAttribute(
      "aria-label",
      `${spec.title}: ${spec.y_label} against ${spec.x_label}`,
    );
    if (!newSpec && data.datasets.length === this.chart.data.datasets.length) {
      data.datasets.forEach((fresh, index) => (this.chart.data.datasets[index].data = fresh.data));
      const { x, y } = this.chart.options.scales;
      [x.min, x.max, y.min, y.max] = [across[0], across[1], up[0], up[1]];
      this.chart.update("none");
    } else if (this.chart) {
      Object.assign(this.chart, { data, options: this.options(across, up) }).update("none");
    } else {
      const follow = { id: "follow", afterDraw: (chart) => this.moveMarker(chart) };
      this.chart = new Chart(this.canvas, {
        type: "line",
        data,
        options: this.options(across, up),
        plugins: [decorations, follow],
      });
    }
  }

  options(across, up) {
    const { spec } = this;
    const { theme } = this.picture;
    const labelled = spec.series.some(({ label }) => label);
    return {
      animation: false,
      maintainAspectRatio: false,
      parsing: false,
      interaction: { mode: "nearest", intersect: false },
      scales: {
        x: axis(spec.x_label, false, across, theme),
        y: axis(spec.y_label, spec.log_y, up, theme),
      },
      plugins: {
        title: { display: true, text: spec.title, color: theme.text, padding: 2 },
        legend: {
          display: labelled,
          onClick: null,
          labels: {
            color: theme.text,
            boxWidth: 14,
            boxHeight: 2,
            padding: 6,
            filter: ({ text }) => text,
          },
        },
        tooltip: {
          enabled: spec.marker_height === null, // it would hide the place to click
          filter: ({ dataset }) => !dataset.isEdge,
          callbacks: {
            title: ([first]) => (first ? `${spec.x_label} = ${plain(first.raw.x)}` : ""),
            label: tooltipText,
          },
        },
        decorations: { notes: spec.notes, colour: theme.text },
      },
    };
  }

  /** A line at the control that the plot names, or a ring if it has a height too. */
  moveMarker(chart = this.chart) {
    const { marks, marker_height: height } = this.spec;
    const area = chart?.chartArea;
    const x =
      marks && area ? chart.scales.x.getPixelForValue(this.picture.state.values[marks]) : NaN;
    this.marker.hidden = !(area?.left - 1 <= x && x <= area.right + 1);
    if (this.marker.hidden) return;
    const isRing = height !== null;
    this.marker.classList.toggle("phi4nb-ring", isRing);
    const top = isRing ? chart.scales.y.getPixelForValue(height) : area.top;
    this.marker.style.transform = `translate(${x}px, ${top}px)`;
    this.marker.style.height = isRing ? "" : `${area.height}px`;
  }

  listen() {
    let start = null;
    const span = (event) => [Math.min(start, event.offsetX), Math.max(start, event.offsetX)];
    const endDrag = () => {
      start = null;
      this.selection.hidden = true;
    };
    endDrag();
    this.canvas.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      start = event.offsetX;
      this.canvas.setPointerCapture(event.pointerId);
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (start === null) return;
      const [left, right] = span(event);
      Object.assign(this.selection.style, { left: `${left}px`, width: `${right - left}px` });
      this.selection.hidden = false;
    });
    this.canvas.addEventListener("pointerup", (event) => {
      if (start === null) return;
      const [left, right] = span(event);
      endDrag();
      if (right - left < LEAST_DRAG) this.clicked(event);
      else
        this.picture.zoom(
          this.axisName,
          [left, right].map((pixel) => this.valueAt("x", pixel)),
        );
    });
    this.canvas.addEventListener("pointercancel", endDrag);
    this.canvas.addEventListener("dblclick", () => this.picture.zoom(this.axisName, null));
  }

  valueAt(name, pixel) {
    const scale = this.chart.scales[name];
    return Math.min(Math.max(scale.getValueForPixel(pixel), scale.min), scale.max);
  }

  clicked({ offsetX, offsetY }) {
    const { picture, spec } = this;
    const x = this.valueAt("x", offsetX);
    const stops = picture.scene.stops[spec.marks];
    if (spec.marker_height !== null && picture.pick) picture.pick([x, this.valueAt("y", offsetY)]);
    else if (stops?.length) picture.state.set(spec.marks, stops[nearest(stops, x)]);
  }

  close() {
    this.chart?.destroy();
  }
}
