"use strict";

const LABEL_COLORS = ["2f6fde", "e8710a", "1a9c6b", "d6336c", "8a56d6", "0fa3b8", "b08a00", "8d5a3b", "6b7785", "7aa815"];

const number = (value) => String(Number(value.toPrecision(3)));

function colorOf(palette, heat, level) {
  if (palette === "heat") return heat.slice(3 * level, 3 * level + 3);
  return Array(3).fill(palette === "grey" ? level : 255 - level);
}

function labelColor(label) {
  const hex = label ? LABEL_COLORS[(label - 1) % LABEL_COLORS.length] : "000000";
  return hex.match(/../g).map((pair) => parseInt(pair, 16));
}

function paint(canvas, levels, colors) {
  const picture = new ImageData(canvas.width, canvas.height);
  levels.forEach((level, index) => picture.data.set([...colors[level], 255], 4 * index));
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

// Each panel is one grey sprite of all frames and slices, with each frame's range beside it.
function tileOf(sprite, index, rows, cols) {
  const columns = sprite.naturalWidth / cols;
  const context = Object.assign(document.createElement("canvas"), { width: cols, height: rows }).getContext("2d");
  context.drawImage(sprite, -(index % columns) * cols, -Math.floor(index / columns) * rows);
  return context.getImageData(0, 0, cols, rows).data.filter((_, byte) => byte % 4 === 0);
}

function startViewer(root) {
  const data = JSON.parse(root.dataset.viewer);
  const input = (name) => root.querySelector(`:is(input, select)[name=${name}]`);
  const output = (name) => root.querySelector(`output[name=${name}]`);
  const figures = [...root.querySelectorAll("figure")];
  const levels = [...Array(256).keys()];
  const frameOf = (panel) => Math.min(input("frame").valueAsNumber, panel.low.length - 1);

  function valueOf(panel, level) {
    const frame = frameOf(panel);
    return panel.low[frame] + (level / 255) * (panel.high[frame] - panel.low[frame]);
  }

  function topOf(panel) {
    const first = data.panels[0];
    const owner = data.linked && panel.low.length === first.low.length ? first : panel;
    const top = input("scale").value === "series" ? Math.max(...owner.bright) : owner.bright[frameOf(owner)];
    return top / 2 ** input("gain").valueAsNumber;
  }

  function draw() {
    const slice = input("slice").valueAsNumber;
    const palette = levels.map((level) => colorOf(input("palette").value, data.heat, level));
    output("frame").value = data.frames[input("frame").valueAsNumber];
    output("slice").value = `index ${data.slices[slice]}`;
    data.panels.forEach((panel, index) => {
      const figure = figures[index];
      const top = topOf(panel);
      const shade = (level) => Math.round(255 * Math.max(0, Math.min(1, valueOf(panel, level) / top || 0)));
      const colors = levels.map((level) => (panel.labels ? labelColor(level) : palette[shade(level)]));
      panel.tile = tileOf(figure.querySelector("img"), frameOf(panel) * data.slices.length + slice, data.rows, data.cols);
      paint(figure.querySelector(".image"), panel.tile, colors);
      paint(figure.querySelector(".scale canvas"), levels, palette);
      figure.querySelector(".top").textContent = `${number(top)} ${panel.units}`;
    });
  }

  function probe({ offsetX, offsetY, target }) {
    const index = (offset, length, count) => Math.max(0, Math.min(count - 1, Math.floor((offset / length) * count)));
    const row = index(offsetY, target.clientHeight, data.rows);
    const col = index(offsetX, target.clientWidth, data.cols);
    const values = data.panels.map((panel) => {
      const level = panel.tile[row * data.cols + col];
      return `${panel.labels ? "" : level === 255 ? "\u2265 " : "\u2248 "}${number(valueOf(panel, level))}`;
    });
    output("probe").value = `Row ${row}, column ${col}: ${values.join(", ")}`;
  }

  function advance() {
    input("frame").value = (input("frame").valueAsNumber + 1) % data.frames.length;
    draw();
  }

  let timer = null;
  root.querySelector("button").addEventListener("click", ({ target }) => {
    timer = timer ? clearInterval(timer) : setInterval(advance, 160);
    target.textContent = timer ? "Pause" : "Play";
  });
  root.addEventListener("input", draw);
  root.querySelectorAll(".image").forEach((canvas) => canvas.addEventListener("pointermove", probe));
  draw();
}

addEventListener("load", () => document.querySelectorAll(".viewer").forEach(startViewer));
