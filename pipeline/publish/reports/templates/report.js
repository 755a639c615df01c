const $ = (id) => document.getElementById(id);
const pad = (number) => String(number).padStart(2, "0");
const clock = (minutes) => `${pad(Math.floor(minutes / 60))}:${pad(minutes % 60)}`;
const sum = (values) => values.reduce((total, value) => total + value, 0);
// Plotly reads tags in its labels, so names go through this to stay text.
const label = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const HOURS = { ticksuffix: ":00", dtick: 3, hoverformat: ".0f" };
const FROM_ZERO = { rangemode: "tozero" };
const CHANGE_SCALE = [[0, "#1565a7"], [0.5, "#eeeeea"], [1, "#b8401f"]];
const SIDES = [{ name: "Today", color: COLOURS.today }, { name: "Planned", color: COLOURS.plan }];

// One trace for today's timetable and one for the plan.
const bothSides = (trace) =>
  SIDES.map(({ name, color }, side) => ({ name, line: { color, width: 2 }, marker: { color, size: 4 }, ...trace(side) }));
const departures = (pattern, side) => pattern.times[side].map((trip) => trip[0]);
const inMinutes = (seconds) => (seconds / 60).toFixed(1);
const percent = (share) => `${Math.round(100 * share)}%`;
const shortened = (stop) => label(DATA.stops.name[stop].replace(/^(.{17}).{2,}/su, "$1…"));
const NAMES = new Map(DATA.routes.map((route) => [route.route_id, route.name]));
const routeName = (pattern) => NAMES.get(pattern.route);
const way = (pattern) => [pattern.stops[0], pattern.stops.at(-1)].map((stop) => DATA.stops.name[stop]).join(" → ");

function drawJourneys() {
  const { hour, felt_today_s, felt_planned_s } = DATA.hours;
  draw("by-hour", bothSides((side) => ({ x: hour, y: (side ? felt_planned_s : felt_today_s).map(inMinutes).map(Number), mode: "lines" })),
    { xaxis: HOURS, yaxis: FROM_ZERO, hovermode: "x" });
}

function drawReplay() {
  draw("replay-by-hour", bothSides((side) => ({
    x: DATA.replay.map(({ hour }) => hour), mode: "lines",
    y: DATA.replay.map((hour) => (side ? hour.replay_on_time_planned_share : hour.replay_on_time_today_share)),
  })), { xaxis: HOURS, yaxis: { range: [0, 1.02], tickformat: ".0%" }, hovermode: "x" });
}

function drawUnderWay() {
  const first = Math.min(...DATA.buses.map((buses) => buses.findIndex((count) => count > 0)));
  draw("under-way", bothSides((side) => ({ y: DATA.buses[side].slice(first), x0: first / 12, dx: 1 / 12, mode: "lines" })),
    { xaxis: HOURS, yaxis: FROM_ZERO, hovermode: "x" });
}

function drawDuties() {
  const { duty, what, start, end } = DATA.duties, colours = { Driving: COLOURS.plan, "Other work": COLOURS.today, Break: COLOURS.demand };
  draw("duties", Object.entries(colours).map(([name, color]) => {
    const bars = [...duty.keys()].filter((bar) => what[bar] === name);
    return {
      type: "bar", orientation: "h", name, marker: { color }, hoverinfo: "text", y: bars.map((bar) => duty[bar]),
      base: bars.map((bar) => start[bar] / 60), x: bars.map((bar) => (end[bar] - start[bar]) / 60),
      hovertext: bars.map((bar) => `Duty ${duty[bar]}: ${name.toLowerCase()}, ${clock(Math.max(start[bar], 0))}–${clock(end[bar])}`),
    };
  }), { barmode: "overlay", xaxis: HOURS, yaxis: { autorange: "reversed", showgrid: false, title: { text: "Duty" } } });
}

function lines(patterns, style) {
  const drawn = new Set(), stops = [];
  for (const pattern of patterns) {
    pattern.stops.slice(1).forEach((stop, place) => {
      const from = pattern.stops[place];
      if (!drawn.has(`${from} ${stop}`)) stops.push(...(stops.at(-1) === from ? [stop] : [null, from, stop]));
      drawn.add(`${from} ${stop}`);
    });
  }
  const along = (axis) => stops.map((stop) => (stop === null ? null : DATA.stops[axis][stop]));
  return { x: along("lon"), y: along("lat"), mode: "lines", line: style, hoverinfo: "skip" };
}

function drawMap(chosen) {
  const { lat, lon, name, riders, change } = DATA.stops;
  const stops = [...name.keys()].filter((stop) => riders[stop] > 0 && lat[stop] !== null).sort((a, b) => riders[a] - riders[b]);
  if (!stops.length) return;
  const of = (values) => stops.map((stop) => values[stop]);
  const busy = riders[stops[Math.floor(stops.length * 0.98)]], largest = stops.length > 800 ? 9 : 18;
  const reach = Math.max(0.5, of(change).map(Math.abs).sort((a, b) => a - b)[Math.floor(stops.length * 0.9)]);
  draw("map", [lines(DATA.patterns, { color: "#d3d9df", width: 1 }), lines(chosen, { color: "#1b2733", width: 2 }), {
    x: of(lon), y: of(lat), mode: "markers", hoverinfo: "text",
    text: stops.map((stop) => `${label(name[stop])}<br>${riders[stop].toLocaleString("en")} riders, ${change[stop] > 0 ? "+" : ""}${change[stop]} min`),
    marker: {
      size: of(riders).map((count) => 3 + largest * Math.sqrt(Math.min(count / busy, 2))), opacity: 0.9,
      color: of(change), colorscale: CHANGE_SCALE, cmin: -reach, cmax: reach, line: { width: 0.4, color: "#7d8893" },
      colorbar: { title: { text: "Change in a journey" }, ticksuffix: " min", thickness: 12, len: 0.6, outlinewidth: 0 },
    },
  }], { ...mapLayout(lat[stops[0]]), showlegend: false });
}

// A trace with a point for each of a side's trips, after the first `skip`.
function byTrip(pattern, side, y, skip = 0) {
  const minutes = departures(pattern, side).slice(skip);
  return { x: minutes.map((minute) => minute / 60), y, text: minutes.map(clock), hovertemplate: "%{text}: %{y}" };
}

function drawRiders(pattern, xaxis) {
  const quarters = pattern.demand.map((_, quarter) => quarter / 4 + 0.125);
  draw("demand", [
    { x: quarters, y: pattern.demand.map((riders) => 4 * riders), type: "bar", name: "Riders", marker: { color: COLOURS.demand } },
    ...bothSides((side) => ({
      x: quarters, mode: "lines", yaxis: "y2",
      y: quarters.map((hour) => sum(departures(pattern, side).map((minute) => Math.max(1 - Math.abs(minute / 60 - hour), 0))).toFixed(1) * 1),
    })),
  ], {
    xaxis, bargap: 0, hovermode: "x", yaxis: { title: { text: "Riders" } },
    yaxis2: { title: { text: "Departures" }, overlaying: "y", side: "right", showgrid: false, automargin: true, tickmode: "auto", ...FROM_ZERO },
  });
  draw("loads", [
    ...bothSides((side) => ({ ...byTrip(pattern, side, pattern.loads[side]), mode: "markers" })),
    { x: xaxis.range, y: [DATA.capacity, DATA.capacity], name: "Capacity", mode: "lines", line: { color: COLOURS.bad, width: 1, dash: "dot" } },
  ], { xaxis, yaxis: FROM_ZERO });
  const longest = Math.max(10, ...pattern.waits.map((counts) => counts.findLastIndex((count) => count > sum(counts) / 500)));
  draw("waits", bothSides((side) => ({
    type: "bar", x0: 0.5, dx: 1, y: pattern.waits[side].map((count) => count / (sum(pattern.waits[side]) || 1)),
  })), { xaxis: { range: [0, longest + 1] }, yaxis: { tickformat: ".0%" } });
}

function drawPattern(pattern) {
  const ends = [...departures(pattern, 0), ...departures(pattern, 1)];
  const xaxis = { ...HOURS, range: [Math.min(...ends) / 60 - 0.5, Math.max(...ends) / 60 + 0.5] };
  if (pattern.demand) drawRiders(pattern, xaxis);
  draw("headways", bothSides((side) => ({
    ...byTrip(pattern, side, departures(pattern, side).map((minute, trip, all) => minute - all[trip - 1]).slice(1), 1), mode: "lines",
  })), { xaxis, yaxis: FROM_ZERO });
  const means = pattern.links[0].map((_, link) => sum(pattern.links.map((hour) => hour[link])) / pattern.links.length || 1);
  const names = pattern.stops.map((stop) => label(DATA.stops.name[stop]));
  const ticks = [...means.keys()].filter((link) => link % Math.ceil(means.length / 20) === 0);
  draw("links", [{
    type: "heatmap", y: pattern.hours, x0: 1, dx: 1, z: pattern.links.map((hour) => hour.map((seconds, link) => seconds / means[link] - 1)),
    text: pattern.links.map((hour) => hour.map((seconds, link) => `${names[link]} → ${names[link + 1]}<br>${seconds} s`)), hoverinfo: "text",
    colorscale: CHANGE_SCALE, zmin: -0.5, zmax: 0.5, colorbar: { tickformat: "+.0%", thickness: 12, outlinewidth: 0 },
  }], { xaxis: { tickvals: ticks.map((link) => link + 1), ticktext: ticks.map((link) => shortened(pattern.stops[link])), tickangle: -35 }, yaxis: { ...HOURS, autorange: "reversed" }, margin: { l: 8, r: 8, t: 8, b: 8 } });
  drawTimeAndDistance(pattern);
  writeTimetable(pattern);
}

// It opens on the morning peak, over as many hours as keep the lines apart.
function drawTimeAndDistance(pattern) {
  const buses = (trips, name, line) => ({
    name, line, mode: "lines", hovertemplate: "%{text}",
    x: trips.flatMap((times) => [...times.map((minute) => minute / 60), null]),
    y: trips.flatMap(() => [...pattern.km, null]),
    text: trips.flatMap((times) => [...times.map((minute) => clock(Math.floor(minute))), ""]),
  });
  const today = departures(pattern, 0), start = (today.find((minute) => minute >= 7 * 60) ?? today[0]) - 10;
  const end = Math.max((today.filter((minute) => minute > start)[8] ?? today.at(-1)) + pattern.times[0][0].at(-1) - today[0], start + 90);
  const ticks = [...Array(145).keys()].map((third) => third * 20).filter((minute) => end - start < 240 || minute % 60 === 0);
  const named = [];
  for (const point of [...pattern.km.keys()].reverse()) {
    if (!named.length || pattern.km[named.at(-1)] - pattern.km[point] > pattern.km.at(-1) / 35) named.push(point);
  }
  draw("time-distance", [
    buses(pattern.times[0], "Today's timetable", { color: COLOURS.today, width: 2 }),
    buses(pattern.times[1], "Planned", { color: COLOURS.plan, width: 1.5 }),
    buses(pattern.seen, "Buses seen", { color: PALETTE[1], width: 1.5, dash: "dot" }),
  ], {
    xaxis: { range: [start / 60, end / 60], tickvals: ticks.map((minute) => minute / 60), ticktext: ticks.map(clock) },
    yaxis: { tickvals: named.map((point) => pattern.km[point]), ticktext: named.map((point) => shortened(pattern.points[point])), fixedrange: true }, hovermode: "closest",
  });
}

function drawBlocks(own) {
  const blocks = [...new Set(own.flatMap((pattern) => pattern.blocks))].sort((a, b) => a - b);
  const row = new Map(blocks.map((block, place) => [block, place]));
  const bars = (patterns, name, color) => {
    const trips = patterns.flatMap((pattern) => pattern.times[1].map((times, trip) => ({ pattern, times, block: pattern.blocks[trip] })))
      .filter(({ block }) => row.has(block));
    return {
      type: "bar", orientation: "h", name, marker: { color }, width: 0.75, hoverinfo: "text", y: trips.map(({ block }) => row.get(block)),
      base: trips.map(({ times }) => times[0] / 60), x: trips.map(({ times }) => (times.at(-1) - times[0]) / 60),
      hovertext: trips.map(({ pattern, times, block }) => `Block ${block}, route ${label(routeName(pattern))}, ${clock(times[0])}–${clock(times.at(-1))}`),
    };
  };
  const height = Math.min(Math.max(70 + 14 * blocks.length, 160), 620), every = Math.ceil(blocks.length / 40);
  const ticks = [...blocks.keys()].filter((place) => place % every === 0);
  $("blocks").style.height = `${height}px`;
  draw("blocks", [
    bars(DATA.patterns.filter((pattern) => !own.includes(pattern)), "Other routes", "#d9dee3"),
    ...own.map((pattern, place) => bars([pattern], label(way(pattern)), PALETTE[place % PALETTE.length])),
  ], {
    height, barmode: "overlay", xaxis: HOURS,
    yaxis: { autorange: "reversed", showgrid: false, tickvals: ticks, ticktext: ticks.map((place) => blocks[place]), tickfont: { size: 10 } },
  });
}

// Two tables side by side if they are narrow, so that a day fits on a page.
function writeTimetable(pattern) {
  const planned = pattern.times[1], half = pattern.points.length > 7 ? planned.length : Math.ceil(planned.length / 2);
  const columns = document.createElement("div"), title = document.createElement("p");
  title.textContent = `Route ${routeName(pattern)}, ${way(pattern)}`;
  columns.className = half < planned.length ? "columns" : "";
  for (const trips of [planned.slice(0, half), planned.slice(half)].filter((part) => part.length)) {
    const table = document.createElement("table"), head = table.createTHead().insertRow(), body = table.createTBody();
    for (const stop of pattern.points) head.appendChild(document.createElement("th")).textContent = DATA.stops.name[stop];
    for (const times of trips) {
      const row = body.insertRow();
      for (const minute of times) row.insertCell().textContent = clock(minute);
    }
    columns.appendChild(document.createElement("div")).append(table);
  }
  $("timetable").replaceChildren(title, columns);
}

function chooseRoute() {
  const route = DATA.routes[$("route").selectedIndex];
  const own = DATA.patterns.filter((pattern) => pattern.route === route.route_id).sort((a, b) => b.times[0].length - a.times[0].length);
  const waits = route.riders ? `, whose journeys go from ${inMinutes(route.felt_today_s)} to ${inMinutes(route.felt_planned_s)} minutes, as felt` : "";
  const riders = route.riders === null ? "" : ` It carries ${route.riders.toLocaleString("en")} riders${waits}.`;
  const replay = route.replay_departures === null ? ""
    : ` Replayed, its buses go from ${percent(route.replay_on_time_today_share)} to ${percent(route.replay_on_time_planned_share)} on time.`;
  $("route-summary").textContent = `The whole route has ${route.trips_today} trips today and ${route.trips_planned} planned.${replay}${riders}`;
  const changes = DATA.changes.filter(([name]) => name === route.name);
  $("route-changes").replaceChildren(...changes.map(([, textContent]) => Object.assign(document.createElement("li"), { textContent })));
  $("pattern").replaceChildren(...own.map((pattern) => new Option(`${way(pattern)} (${pattern.times[1].length} trips)`)));
  $("pattern").onchange = () => drawPattern(own[$("pattern").selectedIndex]);
  drawPattern(own[0]);
  drawBlocks(own);
  if ($("map")) drawMap(own);
}

DATA.routes.sort((a, b) => a.label.localeCompare(b.label, "en", { numeric: true }));
$("route").replaceChildren(...DATA.routes.map((route) => new Option(route.label, route.route_id)));
const size = (route) => route.riders ?? route.trips_today;
$("route").value = DATA.routes.reduce((busiest, route) => (size(route) > size(busiest) ? route : busiest)).route_id;
$("route").onchange = chooseRoute;
$("print-timetable").onclick = () => {
  document.body.classList.add("timetable-only");
  print();
  document.body.classList.remove("timetable-only");
};
drawUnderWay();
if (DATA.hours) drawJourneys();
if ($("replay-by-hour")) drawReplay();
if (DATA.duties) drawDuties();
chooseRoute();
