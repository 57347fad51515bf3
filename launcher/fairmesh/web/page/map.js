// The map: a backbone as nodes and links, and any other network as a point for each row.

const RAMPS = {
  load: [[255, 240, 169], [254, 196, 96], [253, 141, 60], [235, 50, 35], [189, 0, 38]],
  benefit: [[22, 42, 124], [34, 94, 168], [35, 152, 193], [92, 191, 192], [183, 227, 182]],
};
const SHADES = 48;
const INK = "#1f2933", FAINT = "#ccd1d9";
const MARKS = { patched: "#b57bee", chosen: "#111111", moved: "#52606d" };
const MARGIN = 44;
const SHAPES_MAX = 5000; // With more points in view, they are painted pixel by pixel.
const LABELS_MAX = 80;

function shades(ramp) {
  return Array.from({ length: SHADES }, (_, shade) => {
    const at = (shade / (SHADES - 1)) * (ramp.length - 1), low = Math.min(Math.floor(at), ramp.length - 2);
    return ramp[low].map((part, i) => Math.round(part + (at - low) * (ramp[low + 1][i] - part)));
  });
}

const css = (colour) => `rgb(${colour.join()})`;

class NetworkMap {
  constructor(canvas, onChoose) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    this.colouring = "load";
    this.chosen = {};
    this.showAll();
    new ResizeObserver(() => this.redraw()).observe(canvas);
    this.listen(onChoose);
  }

  setLayout(layout) {
    this.layout = layout;
    this.at = unpackEach(layout.at);
    this.links = layout.links && unpackEach(layout.links);
    this.edges = unpackEach(layout.edges);
    this.extent = [0, 0];
    for (const points of Object.values(this.at)) {
      points.forEach((value, i) => { if (value > this.extent[i % 2]) this.extent[i % 2] = value; });
    }
    if (this.links) {
      const degrees = new Int32Array(layout.nodes.length);
      for (const node of this.links.ends) degrees[node]++;
      this.nodeOrder = [...degrees.keys()].sort((a, b) => degrees[b] - degrees[a]);
    }
  }

  setState(state) {
    const { loads, capacities, benefits, levels, marks } = state;
    this.figures = unpackEach({ loads, capacities, benefits, levels });
    this.ranges = state.ranges;
    this.marks = { lost: unpackEach(marks.lost), patched: unpackEach(marks.patched), moved: unpack(marks.moved) };
    this.redraw();
  }

  clear() {
    this.figures = null;
    this.redraw();
  }

  choose(marks, bringIntoView) {
    this.chosen = marks;
    const [section, indices] = Object.entries(marks).at(-1) ?? [];
    if (bringIntoView && !this.links && indices?.length) {
      const [x, y] = this.at[section].subarray(2 * indices[0]);
      const zoom = Math.sqrt(this.layout.names.agents.length) / 30;
      if (Number.isFinite(x) && Math.max(zoom, this.zoom) > 1.5) {
        this.zoom = Math.max(zoom, this.zoom);
        this.centre = [x, y];
      }
    }
    this.redraw();
  }

  showAll() {
    this.zoom = 1;
    this.centre = null;
    this.redraw();
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  listen(onChoose) {
    const canvas = this.canvas;
    let dragged = null;
    canvas.onpointerdown = (event) => {
      dragged = 0;
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!this.figures) return;
      if (dragged === null) {
        canvas.title = this.nearest(event.offsetX, event.offsetY)?.[1] ?? "";
        return;
      }
      dragged += Math.hypot(event.movementX, event.movementY);
      this.centre = this.unproject(this.width / 2 - event.movementX, this.height / 2 - event.movementY);
      this.measure();
      this.redraw();
    };
    canvas.onpointerup = (event) => {
      const found = this.figures && dragged < 4 && this.nearest(event.offsetX, event.offsetY);
      dragged = null;
      if (found) onChoose(...found);
    };
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      if (!this.figures) return;
      const [x, y] = this.unproject(event.offsetX, event.offsetY);
      this.zoom = Math.min(Math.max(this.zoom * Math.exp(-event.deltaY / 400), 1), 2000);
      this.measure();
      this.centre = [x - (event.offsetX - this.width / 2) / this.scale, y - (event.offsetY - this.height / 2) / this.scale];
      this.measure();
      this.redraw();
    }, { passive: false });
  }

  measure() {
    const [across, down] = this.extent, room = (length) => Math.max(length - 2 * MARGIN, 1);
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.scale = this.zoom * Math.min(room(this.width) / (across || 1e-3), room(this.height) / (down || 1e-3));
    const [x, y] = this.centre ?? [across / 2, down / 2];
    [this.left, this.top] = [this.width / 2 - x * this.scale, this.height / 2 - y * this.scale];
  }

  project(section, index) {
    const at = this.at[section];
    return [this.left + at[2 * index] * this.scale, this.top + at[2 * index + 1] * this.scale];
  }

  unproject(x, y) {
    return [(x - this.left) / this.scale, (y - this.top) / this.scale];
  }

  isInView([x, y]) {
    return x >= 0 && y >= 0 && x < this.width && y < this.height;
  }

  get section() {
    return this.links || this.colouring === "load" ? "resources" : "parties";
  }

  // The shade of a row of the section that is shown, or -1 if it has no figure.
  shade(row) {
    const [low, high] = this.ranges[this.colouring], { loads, levels, benefits } = this.figures;
    const value = (this.colouring === "load" ? loads : this.links ? levels : benefits)[row];
    if (!(value >= 0)) return -1;
    const part = this.colouring === "load" ? (value - low) / (high - low) : Math.log(value / low) / Math.log(high / low);
    return Math.round((SHADES - 1) * Math.min(Math.max(part || 0, 0), 1));
  }

  nearest(x, y) {
    let best = null, least = 14;
    const offer = (distance, section, index) => {
      if (distance < least) [least, best] = [distance, [section, this.layout.names[section][index]]];
    };
    this.links?.rows.forEach((row, link) => {
      const [ax, ay, bx, by] = this.line(link), [dx, dy] = [bx - ax, by - ay];
      const along = Math.min(Math.max(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy), 0), 1);
      if (row >= 0) offer(Math.hypot(ax + along * dx - x, ay + along * dy - y), "resources", row);
    });
    for (const section of this.links ? [] : this.edges.resources ? [this.section, "agents"] : [this.section]) {
      const at = this.at[section], [u, v] = this.unproject(x, y);
      for (let i = 0; 2 * i < at.length; i++) {
        offer(this.scale * Math.sqrt((at[2 * i] - u) ** 2 + (at[2 * i + 1] - v) ** 2), section, i);
      }
    }
    return best;
  }

  draw() {
    const { canvas, pen } = this, ratio = devicePixelRatio;
    [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
    if (!this.figures || !canvas.width || !canvas.height) return;
    this.measure();
    pen.scale(ratio, ratio);
    pen.lineCap = pen.lineJoin = "round";
    this.palette = shades(RAMPS[this.colouring]);
    if (this.links) this.drawLinks();
    else this.drawPoints();
  }

  get widest() {
    return Math.min(Math.max((44 * this.zoom) / Math.sqrt(this.links.rows.length), 1.5), 7);
  }

  line(link) {
    const { ends, lanes } = this.links;
    const [ax, ay] = this.project("nodes", ends[2 * link]), [bx, by] = this.project("nodes", ends[2 * link + 1]);
    const aside = (lanes[link] * (this.widest + 1)) / (Math.hypot(bx - ax, by - ay) || 1);
    const [dx, dy] = [(ay - by) * aside, (bx - ax) * aside];
    return [ax + dx, ay + dy, bx + dx, by + dy];
  }

  drawLinks() {
    const { pen, widest } = this, { rows } = this.links, { capacities, loads } = this.figures;
    const eachOf = (marks, action) => {
      const marked = new Set(marks.resources);
      rows.forEach((row, link) => marked.has(row) && action(this.line(link)));
    };
    eachOf(this.marks.patched, (line) => this.stroke(line, MARKS.patched, widest + 12));
    eachOf(this.chosen, (line) => this.stroke(line, MARKS.chosen, widest + 4));
    rows.forEach((row, link) => {
      const isDown = row >= 0 && Number.isNaN(loads[row]), shade = row < 0 ? -1 : this.shade(row);
      pen.setLineDash(isDown ? [5, 6] : []);
      const colour = isDown ? INK : shade < 0 ? FAINT : css(this.palette[shade]);
      this.stroke(this.line(link), colour, isDown ? 1.5 : widest * (0.45 + 0.55 * Math.sqrt(capacities[row] || 0)));
    });
    pen.setLineDash([]);
    eachOf(this.marks.lost, ([ax, ay, bx, by]) => this.cross([(ax + bx) / 2, (ay + by) / 2], 4));
    const nodes = this.nodeOrder.map((node) => [this.project("nodes", node), this.layout.nodes[node]]);
    const shown = nodes.filter(([at]) => this.isInView(at));
    for (const [at] of shown) this.disc(at, 1.5 + widest * 0.7, "white", INK, 1);
    this.label(shown, 5 + widest * 0.7);
  }

  drawPoints() {
    const { section } = this, names = this.layout.names[section], at = this.at[section], rows = [];
    for (let row = 0; row < names.length; row++) {
      const x = this.left + at[2 * row] * this.scale, y = this.top + at[2 * row + 1] * this.scale;
      if (x >= 0 && y >= 0 && x < this.width && y < this.height) rows.push(row);
    }
    const spacing = this.scale * Math.sqrt(Math.max(this.extent[0] * this.extent[1], 0.05) / names.length);
    const radius = Math.min(Math.max(spacing * 0.3, 1.5), 11);
    if (rows.length > SHAPES_MAX) this.paint(rows, spacing);
    else {
      this.drawEdges();
      for (const row of rows) {
        const shade = this.shade(row);
        this.disc(this.project(section, row), radius, shade < 0 ? "white" : css(this.palette[shade]), shade < 0 && INK, 1);
      }
    }
    this.eachInView({ agents: this.marks.moved }, (point) => this.disc(point, Math.max(radius * 0.35, 1.2), MARKS.moved));
    this.eachInView(this.marks.lost, (point) => this.cross(point, Math.min(Math.max(radius * 0.7, 2), 5)));
    this.eachInView(this.marks.patched, (point) => this.disc(point, Math.max(radius + 7, 12), null, MARKS.patched, 3.5));
    this.eachInView(this.chosen, (point) => this.disc(point, Math.max(radius + 3, 7), null, MARKS.chosen, 2));
    if (rows.length <= LABELS_MAX) this.label(rows.map((row) => [this.project(section, row), names[row]]), radius + 4);
  }

  drawEdges() {
    const isLarge = this.layout.names.agents.length > 100;
    for (const [section, pairs] of Object.entries(this.edges)) {
      for (let i = 0; i < pairs.length; i += 2) {
        const [row, agent] = [this.project(section, pairs[i]), this.project("agents", pairs[i + 1])];
        const wraps = isLarge && Math.hypot(row[0] - agent[0], row[1] - agent[1]) > this.scale / 2;
        if (!wraps) this.stroke([...row, ...agent], section === this.section ? FAINT : "#eceff3", 1);
      }
    }
    if (this.edges.resources) {
      this.eachInView({ agents: [...this.layout.names.agents.keys()] }, (point) => this.disc(point, isLarge ? 1.2 : 2.5, FAINT));
    }
  }

  paint(rows, spacing) {
    const { width, height } = this.canvas, ratio = devicePixelRatio, at = this.at[this.section];
    const image = this.pen.createImageData(width, height), pixels = new Uint32Array(image.data.buffer);
    const colours = new Uint32Array(new Uint8Array([[204, 209, 217], ...this.palette].flatMap((c) => [...c, 255])).buffer);
    const side = Math.min(Math.ceil(spacing * ratio), 12);
    for (const row of rows) {
      const x = Math.max(Math.round((this.left + at[2 * row] * this.scale) * ratio - side / 2), 0);
      const y = Math.max(Math.round((this.top + at[2 * row + 1] * this.scale) * ratio - side / 2), 0);
      const colour = colours[this.shade(row) + 1], end = Math.min(x + side, width);
      for (let line = y; line < Math.min(y + side, height); line++) {
        for (let i = line * width + x; i < line * width + end; i++) pixels[i] = colour;
      }
    }
    this.pen.putImageData(image, 0, 0);
  }

  // Of very many marks, an even sample shows where they are.
  eachInView(marks, action) {
    for (const [section, indices] of Object.entries(marks)) {
      const points = Array.from(indices, (index) => this.project(section, index)).filter((at) => this.isInView(at));
      for (let i = 0; i < points.length; i += Math.ceil(points.length / SHAPES_MAX)) action(points[i]);
    }
  }

  label(labels, above) {
    const { pen } = this, taken = [];
    Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", lineWidth: 3, strokeStyle: "white", fillStyle: INK });
    for (const [[x, y], name] of labels.slice(0, 10 * LABELS_MAX)) {
      const text = name.length > 22 ? `${name.slice(0, 21)}…` : name, half = pen.measureText(text).width / 2 + 3;
      if (taken.some(([u, v, w]) => Math.abs(x - u) < half + w && Math.abs(y - v) < 15)) continue;
      pen.strokeText(text, x, y - above);
      pen.fillText(text, x, y - above);
      if (taken.push([x, y, half]) === LABELS_MAX) break;
    }
  }

  stroke([ax, ay, bx, by], colour, width) {
    const pen = Object.assign(this.pen, { strokeStyle: colour, lineWidth: width });
    pen.beginPath();
    pen.moveTo(ax, ay);
    pen.lineTo(bx, by);
    pen.stroke();
  }

  cross([x, y], size) {
    this.stroke([x - size, y - size, x + size, y + size], INK, 1.6);
    this.stroke([x - size, y + size, x + size, y - size], INK, 1.6);
  }

  disc([x, y], radius, fill, outline, width) {
    const { pen } = this;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    if (fill) Object.assign(pen, { fillStyle: fill }).fill();
    if (outline) Object.assign(pen, { strokeStyle: outline, lineWidth: width }).stroke();
  }
}
