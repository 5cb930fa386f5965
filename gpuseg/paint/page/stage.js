// The canvas: what is drawn on it, and the zoom. Places are in the picture's pixels unless on `screen`.

const MARGIN = 16;

export class Stage {
  size = [1, 1];
  scale = 1;
  offset = [0, 0];
  // What to draw: the picture, a layer that cuts it out, layers over it, marks, strokes and a box.
  scene = {};
  #canvas;
  #scratch = document.createElement("canvas");
  #isFitted = true;
  #isDue = false;

  constructor(canvas) {
    this.#canvas = canvas;
    new ResizeObserver(() => (this.#isFitted ? this.fit() : this.redraw())).observe(canvas);
  }

  get #room() {
    return [this.#canvas.clientWidth, this.#canvas.clientHeight];
  }

  get #fitting() {
    return Math.max(1e-3, Math.min(...this.#room.map((x, axis) => (x - 2 * MARGIN) / this.size[axis])));
  }

  fit() {
    this.scale = this.#fitting;
    this.offset = this.#room.map((x, axis) => (x - this.scale * this.size[axis]) / 2);
    this.#isFitted = true;
    this.redraw();
  }

  // By a factor, about a place on the screen.
  zoom(factor, screen = this.#room.map((x) => x / 2)) {
    const scale = Math.min(Math.max(this.scale * factor, this.#fitting / 4), Math.max(64, this.#fitting));
    this.offset = this.offset.map((x, axis) => screen[axis] + ((x - screen[axis]) * scale) / this.scale);
    this.scale = scale;
    this.pan([0, 0]);
  }

  pan(move) {
    this.offset = this.offset.map((x, axis) => x + move[axis]);
    this.#isFitted = false;
    this.redraw();
  }

  place(screen) {
    return screen.map((x, axis) => Math.round((10 * (x - this.offset[axis])) / this.scale) / 10);
  }

  show(changes) {
    Object.assign(this.scene, changes);
    this.redraw();
  }

  afterDrawing(then) {
    requestAnimationFrame(then);
  }

  redraw() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#draw();
    });
  }

  // A cleared context that works in the picture's pixels, and draws nothing outside them.
  #begin(canvas) {
    const ratio = devicePixelRatio;
    const [width, height] = this.#room.map((x) => Math.max(1, Math.round(x * ratio)));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.restore();
    context.clearRect(0, 0, width, height);
    context.save();
    context.setTransform(ratio * this.scale, 0, 0, ratio * this.scale, ...this.offset.map((x) => ratio * x));
    context.beginPath();
    context.rect(0, 0, ...this.size);
    context.clip();
    return context;
  }

  #layer(context, { canvas, steps }) {
    // Large cells stay square, so that one sees what each pixel is.
    context.imageSmoothingEnabled = this.scale * steps[2] < 3 || steps[2] > 1;
    context.drawImage(canvas, 0, 0, canvas.width * steps[2], canvas.height * steps[1]);
  }

  #draw() {
    const { picture, cut, layers = [], box } = this.scene;
    const context = this.#begin(this.#canvas);
    if (!picture) return;
    context.imageSmoothingEnabled = this.scale < 3;
    context.drawImage(picture, 0, 0, ...this.size);
    if (cut) this.#cutOut(context, cut);
    for (const { opacity = 1, ...layer } of layers) {
      context.globalAlpha = opacity;
      this.#layer(context, layer);
    }
    context.globalAlpha = 1;
    this.#marks(context);
    if (!box) return;
    context.lineWidth = 2 / this.scale;
    for (const [color, dashes] of [["#000", []], ["#fff", [6 / this.scale]]]) {
      context.strokeStyle = color;
      context.setLineDash(dashes);
      context.strokeRect(box[0], box[1], box[2] - box[0], box[3] - box[1]);
    }
  }

  #cutOut(context, cut) {
    const tile = Object.assign(document.createElement("canvas"), { width: 20, height: 20 });
    const squares = tile.getContext("2d");
    squares.fillStyle = "#ccc";
    squares.fillRect(0, 0, 20, 20);
    squares.fillStyle = "#999";
    for (const at of [0, 10]) squares.fillRect(at, at, 10, 10);
    context.save();
    context.globalCompositeOperation = "destination-in";
    this.#layer(context, cut);
    context.globalCompositeOperation = "destination-over";
    context.resetTransform();
    context.fillStyle = context.createPattern(tile, "repeat");
    context.fillRect(0, 0, this.#canvas.width, this.#canvas.height);
    context.restore();
  }

  // On a canvas of their own, so that the eraser takes away nothing else.
  #marks(target) {
    const { marks, strokes = [], hidesMarks } = this.scene;
    const context = this.#begin(this.#scratch);
    if (marks && !hidesMarks) this.#layer(context, marks);
    context.lineCap = context.lineJoin = "round";
    for (const { points, radius, color } of strokes) {
      context.globalCompositeOperation = color ? "source-over" : "destination-out";
      context.strokeStyle = color ?? "#000";
      context.lineWidth = 2 * radius;
      context.beginPath();
      context.moveTo(points[0][0] - 0.01, points[0][1]);
      for (const point of points) context.lineTo(...point);
      context.stroke();
    }
    target.save();
    target.resetTransform();
    target.drawImage(this.#scratch, 0, 0);
    target.restore();
  }
}
