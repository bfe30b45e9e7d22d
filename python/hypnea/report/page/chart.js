// Drawing. A view is {start, span} in seconds; all lengths are CSS pixels.

const GUTTER = 128, MARGIN = 44, AXIS = 20, LANE = 14, STAGES = 54;
const ROW_GAP = 6, LOWEST_ROW = 20, TALLEST_ROW = 110, NAMED_LEVEL = 10;
const INK = "#1c2733", MUTED = "#566270", GRID = "#e4e8ec";
const REJECTED = "#7d8793", REJECTED_GROUND = "#eceff2";
const ACCENT = "#0072b2", RAISES = "#e69f00", LOWERS = "#56b4e9";
const TICKS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400];
const CLOSE_UP_S = 900;

/** Gaps are hatched, since a plain grey would pass for a dense waveform. */
function hatchTile() {
  const tile = Object.assign(document.createElement("canvas"), { width: 7, height: 7 });
  const pen = tile.getContext("2d");
  pen.fillStyle = "#f0f2f4";
  pen.fillRect(0, 0, 7, 7);
  pen.fillStyle = "#c3cad2";
  for (let i = 0; i < 7; i++) pen.fillRect(i, 6 - i, 1, 1);
  return tile;
}

class Chart {
  constructor(canvas, width, height, view) {
    const density = Math.max(2, window.devicePixelRatio); // Sharp on paper too.
    canvas.width = width * density;
    canvas.height = height * density;
    canvas.style.height = `${height}px`;
    this.pen = canvas.getContext("2d");
    this.pen.scale(density, density);
    this.pen.textBaseline = "middle";
    this.pen.lineJoin = "round";
    this.family = getComputedStyle(canvas).fontFamily;
    this.columns = Math.max(1, Math.floor(width - GUTTER - MARGIN));
    this.right = GUTTER + this.columns;
    this.height = height;
    this.view = view;
    this.hatching = this.pen.createPattern(hatchTile(), "repeat");
  }

  x(seconds) {
    return GUTTER + ((seconds - this.view.start) / this.view.span) * this.columns;
  }

  box(x, y, width, height, colour, alpha = 1) {
    Object.assign(this.pen, { fillStyle: colour, globalAlpha: alpha });
    this.pen.fillRect(x, y, width, height);
    this.pen.globalAlpha = 1;
  }

  /** Fill what is in view of a span of time, at least a pixel wide. Return its ends. */
  span(onset, duration, top, height, colour, alpha = 1) {
    const left = Math.max(GUTTER, this.x(onset));
    const right = Math.min(this.right, this.x(onset + duration));
    if (right <= left) return null;
    this.box(left, top, Math.max(1, right - left), height, colour, alpha);
    return [left, right];
  }

  text(words, x, y, { align = "left", colour = MUTED, font = "11px" } = {}) {
    Object.assign(this.pen, { fillStyle: colour, textAlign: align, font: `${font} ${this.family}` });
    this.pen.fillText(words, x, y);
  }

  title(words, y) {
    this.text(words, 0, y, { colour: INK, font: "bold 12px" });
  }

  level(words, y, wordsY = y) {
    this.box(GUTTER, y, this.columns, 0.5, GRID);
    this.text(words, GUTTER - 6, wordsY, { align: "right" });
  }

  axis() {
    const { start, span } = this.view;
    const step = TICKS_S.find((s) => (s / span) * this.columns >= 70) ?? TICKS_S.at(-1);
    const bottom = this.height - AXIS / 2;
    const offset = night.start ?? 0;
    for (let t = Math.ceil((offset + start) / step) * step - offset; t <= start + span; t += step) {
      const x = this.x(t), label = night.start !== null && step >= 60 ? clock(t).slice(0, -3) : clock(t);
      this.box(x, 0, 0.5, this.height - AXIS, GRID);
      this.text(label, x, bottom, { align: x > this.right - 20 ? "right" : "center" });
    }
    this.text(night.start === null ? "From the start" : "Time of day", 0, bottom);
  }

  hypnogram({ labels, rows, names, epoch }, top, height) {
    const y = (label) => top + ((rows[label] + 0.5) * height) / names.length;
    this.title("Sleep stage", top + height / 2);
    names.forEach((name, label) => this.level(name, y(label)));
    labels.forEach((label, index) => {
      const onset = index * epoch, before = labels[index - 1] ?? -1;
      if (label < 0) {
        this.span(onset, epoch, top, height, this.hatching);
        return;
      }
      const [thickness, colour] = names[label] === "REM" ? [4, ACCENT] : [1.5, INK];
      const drawn = this.span(onset, epoch, y(label) - thickness / 2, thickness, colour);
      if (drawn && before >= 0 && onset > this.view.start) {
        this.box(drawn[0], y(before), 0.75, y(label) - y(before), INK);
      }
    });
  }

  /** A lane of events, hollow where they no longer count. Close up, their ends are ruled down across the signals. */
  lane({ name, colour, events }, top, signalsTop, { struck, selected }) {
    const bottom = this.height - AXIS;
    this.level(name, top + LANE / 2);
    events.forEach((event, at) => {
      const { onset, duration } = event, isStruck = struck.has(event);
      const ends = this.span(onset, duration, top + 2, LANE - 4, colour, isStruck ? 0 : 1);
      if (!ends) return;
      if (isStruck) this.outline(ends, top + 2.5, LANE - 5, colour, 0.7);
      if (event === selected) this.outline([ends[0] - 1.5, ends[1] + 1.5], top + 0.5, LANE - 1, INK, 2);
      if (isMark(event) || event === selected) this.span(onset, duration, signalsTop, bottom - signalsTop, colour, 0.16);
      if (isStruck || this.view.span > CLOSE_UP_S) return;
      const room = Math.min(this.right, this.x(events[at + 1]?.onset ?? Infinity)) - ends[1];
      if (room > 40) this.text(stateLength(duration), ends[1] + 4, top + LANE / 2);
      for (const x of ends.filter((end) => end > GUTTER && end < this.right)) {
        this.box(x - 0.5, signalsTop, 1, bottom - signalsTop, colour, 0.6);
      }
    });
  }

  heat(heatmap, top, height) {
    eachColumn(heatmap, this.view, this.columns, (column, low, high, mean) => {
      if (mean) this.box(GUTTER + column, top, 1, height, mean > 0 ? RAISES : LOWERS, 0.8 * Math.abs(mean));
    });
    // The name lies under the trace, and out of the way of SpO2, which runs along the top of its row.
    const y = heatmap.role === "spo2" ? top + height - 4 : top - 1;
    this.text(`Shaded: ${heatmap.name}`, this.right, y, { align: "right", font: "10px" });
  }

  /** Close up, a numbered scale fits the view, or one deep nadir would flatten every other dip. */
  fit(signal) {
    let [lowest, highest] = [Infinity, -Infinity];
    for (const series of signal.unit && this.view.span <= CLOSE_UP_S ? [signal, signal.rejected ?? signal] : []) {
      eachColumn(series, this.view, 1, (column, low, high) => ([lowest, highest] = [Math.min(lowest, low), Math.max(highest, high)]));
    }
    if (lowest > highest) return [signal.low, signal.high];
    const floor = (value, step) => step * Math.floor(value / step);
    return signal.role === "spo2" ? [floor(Math.min(lowest, 89), 5), 100] : [floor(lowest, 10), floor(highest, 10) + 10];
  }

  /** A gain leaves 100% of SpO2, a waveform's zero and the middle of any other scale in place. */
  range(signal) {
    const [low, high] = this.fit(signal), { gain = 1 } = signal;
    const still = signal.role === "spo2" ? high : signal.unit ? (low + high) / 2 : clamp(0, low, high);
    return [low, high].map((end) => still + (end - still) / gain);
  }

  signal(signal, top, height) {
    const { unit, rejected, gain = 1 } = signal;
    const [low, high] = this.range(signal);
    const y = (value) => top + 1 + ((high - clamp(value, low, high)) / (high - low)) * (height - 2);
    this.title(`${signal.name} ${unit}${gain === 1 ? "" : ` \u00d7${gain}`}`, top + height / 2);
    if (unit) {
      const middle = signal.role === "spo2" ? 90 : (low + high) / 2;
      const hasRoom = Math.min(y(middle) - y(high), y(low) - y(middle)) > 1.4 * NAMED_LEVEL;
      for (const value of hasRoom ? [low, middle, high] : [low, high]) {
        this.level(String(+value.toFixed(1)), y(value), clamp(y(value), top + 4, top + height - 4));
      }
    }
    signal.rows.forEach((name, row) => this.level(name, y(row)));
    const isRejected = new Uint8Array(this.columns);
    if (rejected) eachColumn(rejected, this.view, this.columns, (column, lowest, highest) => (isRejected[column] = lowest <= highest));
    eachColumn(signal, this.view, this.columns, (column, lowest, highest) => {
      if (lowest > highest) this.box(GUTTER + column, top, 1, height, isRejected[column] ? REJECTED_GROUND : this.hatching);
    });
    const opacity = unit || signal.rows.length ? 0.9 : 0.35; // A waveform fills its row, and would hide the heatmap.
    if (rejected) this.trace(rejected, y, REJECTED, opacity);
    this.trace(signal, y, INK, opacity);
  }

  trace(series, y, colour, opacity) {
    if (this.view.span * series.rate <= 6 * this.columns) return this.line(series, y, colour);
    // Averaging would hide the nadirs, so a column spans its lowest and highest sample.
    eachColumn(series, this.view, this.columns, (column, low, high) => {
      if (low <= high) this.box(GUTTER + column, y(high) - 0.5, 1, y(low) - y(high) + 1, colour, opacity);
    });
  }

  line({ values, rate }, y, colour) {
    const { pen, view } = this;
    pen.save();
    pen.beginPath();
    pen.rect(GUTTER, 0, this.columns, this.height);
    pen.clip();
    pen.beginPath();
    const last = Math.min(values.length - 1, Math.ceil((view.start + view.span) * rate));
    for (let i = Math.floor(view.start * rate), isDown = false; i <= last; i++) {
      const isValid = !Number.isNaN(values[i]);
      if (isValid) pen[isDown ? "lineTo" : "moveTo"](this.x(i / rate), y(values[i]));
      if (isValid && Number.isNaN(values[i + 1])) pen.lineTo(this.x((i + 1) / rate), y(values[i])); // Or a lone sample would not show.
      isDown = isValid;
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: 1 });
    pen.stroke();
    pen.restore();
  }

  outline([left, right], top, height, colour, lineWidth) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth });
    this.pen.strokeRect(left, top, Math.max(1, right - left), height);
  }

  frame(onset, duration, height, alpha) {
    const ends = this.span(onset, duration, 0, height, ACCENT, alpha);
    if (ends) this.outline(ends, 1, height - 2, ACCENT, 2);
  }
}

const lanesTop = ({ stages }) => 4 + (stages ? STAGES : 0);

/** The signals share the `room` that the other rows leave. One with named levels takes what its names need. */
function measureRows(signals, room) {
  const named = signals.map(({ rows }) => rows.length && Math.max(LOWEST_ROW, NAMED_LEVEL * rows.length));
  const shared = (room - total(named) - ROW_GAP * signals.length) / named.filter((height) => !height).length;
  return named.map((height) => height || clamp(Math.floor(shared), LOWEST_ROW, TALLEST_ROW));
}

/**
 * Draw every row of a scene within `scene.room` pixels of height, and return the middle of each signal's.
 * A scene has at most one heatmap for each role; `framed` and `sketch` are spans.
 */
function drawNight(canvas, width, scene, view) {
  const { stages, lanes, signals, heatmaps, framed, sketch } = scene;
  const signalsTop = lanesTop(scene) + lanes.length * LANE + 2;
  const strips = heatmaps.filter(({ role }) => !signals.some((signal) => signal.role === role));
  const others = signalsTop + strips.length * (ROW_GAP + LANE) + 2 + AXIS;
  const rows = measureRows(signals, scene.room - others), middles = [];
  const height = others + total(rows) + ROW_GAP * rows.length;
  const chart = new Chart(canvas, width, height, view);
  chart.axis();
  if (stages) chart.hypnogram(stages, 4, STAGES - 6);
  let top = signalsTop + ROW_GAP;
  signals.forEach((signal, row) => {
    const heatmap = heatmaps.find(({ role }) => role === signal.role);
    if (heatmap) chart.heat(heatmap, top, rows[row]);
    chart.signal(signal, top, rows[row]);
    middles.push(top + rows[row] / 2);
    top += rows[row] + ROW_GAP;
  });
  for (const heatmap of strips) {
    chart.title(heatmap.role.replaceAll("_", " "), top + LANE / 2);
    chart.heat(heatmap, top, LANE);
    top += LANE + ROW_GAP;
  }
  lanes.forEach((lane, row) => chart.lane(lane, lanesTop(scene) + row * LANE, signalsTop, scene));
  if (framed) chart.frame(framed.onset, framed.duration, height - AXIS, 0);
  if (sketch) chart.frame(sketch.onset, sketch.duration, height - AXIS, 0.2);
  return middles;
}

function drawOverview(canvas, width, { lanes, struck }, view) {
  const chart = new Chart(canvas, width, 24, { start: 0, span: night.duration });
  chart.text("Whole night", 0, 12);
  chart.box(GUTTER, 0, chart.columns, 24, "#f3f5f7");
  const height = 18 / lanes.length;
  lanes.forEach(({ events, colour }, row) => {
    for (const event of events) {
      if (!struck.has(event)) chart.span(event.onset, event.duration, 3 + row * height, height, colour);
    }
  });
  chart.frame(view.start, view.span, 24, view.span < night.duration ? 0.2 : 0);
}
