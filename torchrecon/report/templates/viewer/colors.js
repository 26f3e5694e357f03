// From values to colours, each as [red, green, blue].

const LABEL_COLORS = ["2f6fde", "e8710a", "1a9c6b", "d6336c", "8a56d6", "0fa3b8", "b08a00", "8d5a3b", "6b7785", "7aa815"]
  .map((hex) => hex.match(/../g).map((pair) => parseInt(pair, 16)));

function labelColor(label) {
  return label ? LABEL_COLORS[(label - 1) % LABEL_COLORS.length] : [0, 0, 0];
}

function paletteOf(name, heat) {
  return Array.from({ length: 256 }, (_, shade) =>
    name === "heat" ? heat.slice(3 * shade, 3 * shade + 3) : Array(3).fill(name === "grey" ? shade : 255 - shade),
  );
}

// Returns what gives the colour of a frame's level, in a window from low to high.
function coloring(frame, palette, [low, high]) {
  if (!frame.scale) return labelColor;
  return (level) => {
    const share = (frame.value(level) - low) / (high - low) || 0;
    return palette[Math.round(255 * Math.max(0, Math.min(1, share)))];
  };
}

function blended(above, beneath, opacity) {
  return above.map((channel, index) => opacity * channel + (1 - opacity) * beneath[index]);
}

// Fills a canvas with the colour of each pixel, counted row by row.
function paint(canvas, colorAt) {
  const picture = new ImageData(canvas.width, canvas.height);
  for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
    picture.data.set(colorAt(pixel), 4 * pixel);
    picture.data[4 * pixel + 3] = 255;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}
