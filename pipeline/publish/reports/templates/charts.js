const COLOURS = { today: "#98a4af", plan: "#1565a7", demand: "#f3d9a4", good: "#0b7a5a", bad: "#b8401f", rule: "#e9edf1" };
const PALETTE = ["#1565a7", "#d9822b", "#0b7a5a", "#a4478e", "#b8401f", "#4aa3c7", "#7a8b27", "#6b5fb5", "#8c6d46", "#5d6b79"];

// Draws a Plotly figure in the house style.
function draw(id, data, layout = {}) {
  const axis = (own) => ({ gridcolor: COLOURS.rule, zeroline: false, automargin: true, ...own });
  return Plotly.react(id, data, {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1b2733" },
    colorway: PALETTE,
    margin: { l: 8, r: 8, t: 28, b: 8 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    ...layout,
    xaxis: axis(layout.xaxis),
    yaxis: axis(layout.yaxis),
  }, { displaylogo: false, responsive: true, modeBarButtons: [["zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]] });
}

// Longitude and latitude as plain axes, so that a map needs no tiles.
function mapLayout(latitude) {
  const scaleratio = 1 / Math.cos(latitude * Math.PI / 180);
  return { xaxis: { visible: false }, yaxis: { visible: false, scaleanchor: "x", scaleratio }, hovermode: "closest" };
}

matchMedia("print").addEventListener("change", () => {
  for (const chart of document.querySelectorAll(".js-plotly-plot")) {
    Plotly.relayout(chart, { width: chart.clientWidth || null });
  }
});
