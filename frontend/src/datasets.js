// From a scene's series to Chart.js datasets.
import { nearest } from "./dom.js";

const BAND_ALPHA = "40"; // hexadecimal: a quarter
const AREA_ALPHA = "55";

/** The points of `series` for the controls as they are now. */
export function pointsOf(series, plot, values) {
  const row = series.at && nearest(series.at, values.kappa);
  const ys = series.at ? series.y[row] : series.y;
  const width = series.at ? series.widths[row] : 1;
  const stretch = plot.collapses ? series.size ** (1 / values.nu) : width;
  const origin = plot.collapses ? values.kappa_c : 0;
  return series.x.map((x, index) => ({
    x: (x - origin) * stretch,
    y: ys[index],
    error: series.error?.[index] ?? 0,
    reliable: series.reliable?.[index] ?? true,
  }));
}

/** One dataset, and for a band two more for its edges. */
export function datasetsOf(series, points, theme) {
  const colour = series.colours[theme.dark ? 1 : 0];
  const isMarked = (point) => series.kind === "points" || !point.reliable || points.length === 1;
  const main = {
    label: series.label,
    data: points,
    kind: series.kind,
    borderColor: colour,
    backgroundColor: colour + AREA_ALPHA,
    borderWidth: series.kind === "area" ? 1 : 1.8,
    borderDash: series.kind === "dashed" ? [6, 4] : [],
    showLine: series.kind !== "points",
    stepped: ["area", "steps"].includes(series.kind) && "middle",
    fill: series.kind === "area" && "origin",
    pointRadius: points.some(isMarked) ? points.map((point) => (isMarked(point) ? 2.6 : 0)) : 0,
    pointBorderWidth: 1.2,
    pointBackgroundColor: points.every(({ reliable }) => reliable)
      ? colour
      : points.map(({ reliable }) => (reliable ? colour : "transparent")),
    order: series.kind === "points" || series.label === "exact" ? 0 : 1,
  };
  if (series.kind !== "band") return [main];
  const edge = (sign) => ({
    data: points.map(({ x, y, error }) => ({ x, y: y + sign * error })),
    isEdge: true,
    borderWidth: 0,
    pointRadius: 0,
    pointHoverRadius: 0,
    backgroundColor: colour + BAND_ALPHA,
    fill: sign > 0 && "+1",
    order: 2,
  });
  return [main, edge(1), edge(-1)];
}

/** A Chart.js plugin: error bars on points, and the plot's notes. */
export const decorations = {
  id: "decorations",
  afterDatasetsDraw({ ctx, data, scales, chartArea }, _, { notes, colour }) {
    ctx.save();
    ctx.beginPath();
    ctx.rect(chartArea.left, chartArea.top, chartArea.width, chartArea.height);
    ctx.clip();
    for (const dataset of data.datasets.filter(({ kind }) => kind === "points")) {
      ctx.strokeStyle = dataset.borderColor;
      ctx.beginPath();
      for (const { x, y, error } of dataset.data) {
        ctx.moveTo(scales.x.getPixelForValue(x), scales.y.getPixelForValue(y - error));
        ctx.lineTo(scales.x.getPixelForValue(x), scales.y.getPixelForValue(y + error));
      }
      ctx.stroke();
    }
    Object.assign(ctx, { fillStyle: colour, textAlign: "center", font: "italic 13px sans-serif" });
    for (const [across, up, text] of notes) {
      ctx.fillText(
        text,
        chartArea.left + across * chartArea.width,
        chartArea.bottom - up * chartArea.height,
      );
    }
    ctx.restore();
  },
};
