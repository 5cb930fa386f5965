// Mouse, pen and touch. One pointer uses the tool, and two fingers pan and zoom.

const PEN_ERASER = 32;
const MIDDLE = 4;

// `hands` has `tool()`, and is told of `draw(tool, points)`, `finish(tool, points)` and `hover(screen)`.
export function watch(canvas, stage, hands) {
  const down = new Map();
  let drag = null;
  let hasPen = false;

  const screenOf = (event) => {
    const frame = canvas.getBoundingClientRect();
    return [event.clientX - frame.left, event.clientY - frame.top];
  };
  const abandon = () => {
    drag = null;
    hands.draw(null, []);
  };

  canvas.addEventListener("pointerdown", (event) => {
    const isTouch = event.pointerType === "touch";
    hasPen ||= event.pointerType === "pen";
    // The hand that holds a pen rests on the screen.
    if (event.button === 2 || (isTouch && drag && !drag.isTouch)) return;
    if (!isTouch) down.clear();
    document.activeElement.blur();
    canvas.setPointerCapture(event.pointerId);
    down.set(event.pointerId, screenOf(event));
    const tool = event.buttons & PEN_ERASER ? "eraser" : hands.tool();
    if (down.size > 1 || tool === "pan" || event.buttons & MIDDLE || (isTouch && hasPen)) return abandon();
    drag = { tool, isTouch, points: [stage.place(screenOf(event))] };
    hands.draw(tool, drag.points);
  });

  canvas.addEventListener("pointermove", (event) => {
    const now = screenOf(event);
    hands.hover(event.pointerType === "touch" ? null : now);
    const before = down.get(event.pointerId);
    if (!before) return;
    down.set(event.pointerId, now);
    if (drag) {
      const moves = event.getCoalescedEvents?.() ?? [];
      drag.points.push(...(moves.length ? moves : [event]).map((x) => stage.place(screenOf(x))));
      return hands.draw(drag.tool, drag.points);
    }
    const other = [...down].find(([id]) => id !== event.pointerId)?.[1];
    stage.pan(now.map((x, axis) => (x - before[axis]) / down.size));
    if (other) {
      const apart = (point) => Math.max(1, Math.hypot(point[0] - other[0], point[1] - other[1]));
      stage.zoom(apart(now) / apart(before), now.map((x, axis) => (x + other[axis]) / 2));
    }
  });

  canvas.addEventListener("pointerup", (event) => {
    if (!down.delete(event.pointerId) || !drag) return;
    const { tool, points } = drag;
    abandon();
    hands.finish(tool, points);
  });
  canvas.addEventListener("pointercancel", (event) => down.delete(event.pointerId) && abandon());
  canvas.addEventListener("pointerleave", () => hands.hover(null));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());

  const wheel = (event) => {
    event.preventDefault();
    // A pinch on a touchpad comes as a wheel with Ctrl, in small steps.
    const rate = event.deltaMode ? 0.05 : event.ctrlKey ? 0.01 : 0.0015;
    stage.zoom(Math.exp(-Math.max(-0.5, Math.min(0.5, event.deltaY * rate))), screenOf(event));
    hands.hover(screenOf(event));
  };
  canvas.addEventListener("wheel", wheel, { passive: false });
}
