// From planes of bytes to canvases. A pixel is one 32-bit word, with red lowest and opacity highest.

const OPAQUE = 0xff000000;

function word(color) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(color.slice(at, at + 2), 16));
  return (blue << 16) | (green << 8) | red;
}

function drawn(layer, fill) {
  const [height, width] = layer.size;
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const image = new ImageData(width, height);
  fill(new Uint32Array(image.data.buffer), width);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return { canvas, steps: layer.steps };
}

// Class 0 is nothing, and so is any colour that is null.
const table = (colors) => Uint32Array.from([null, ...colors], (x) => (x ? word(x) | OPAQUE : 0));

export function classes(layer, colors) {
  const words = table(colors);
  const [labels] = layer.planes;
  return drawn(layer, (out) => {
    for (let at = 0; at < out.length; at++) out[at] = words[labels[at]];
  });
}

export function outlines(layer, colors) {
  const words = table(colors);
  const [labels] = layer.planes;
  return drawn(layer, (out, width) => {
    const mark = (a, b) => {
      out[a] = words[labels[a]];
      out[b] = words[labels[b]];
    };
    for (let row = 0; row < out.length; row += width) {
      for (let at = row; at < row + width; at++) {
        if (at > row && labels[at] !== labels[at - 1]) mark(at, at - 1);
        if (row && labels[at] !== labels[at - width]) mark(at, at - width);
      }
    }
  });
}

// One colour, whose opacity is `strength` of each value of a plane.
export function veil(layer, plane, color, strength = (value) => value) {
  const words = Uint32Array.from({ length: 256 }, (_, value) => word(color) | (strength(value) << 24));
  const values = layer.planes[plane];
  return drawn(layer, (out) => {
    for (let at = 0; at < out.length; at++) out[at] = words[values[at]];
  });
}
