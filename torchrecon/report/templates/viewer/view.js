// One plane on the screen, with its zoom, outlines and crosshair.

class View {
  // `extent` is the size in mm that the canvas's longer side shows without zoom.
  constructor(element, extent) {
    Object.assign(this, { element, extent });
    this.canvas = element.querySelector("canvas");
    this.context = this.canvas.getContext("2d");
    this.picture = document.createElement("canvas");
  }

  // Clears the canvas, and puts the centre voxel as near to its middle as leaves no needless gap.
  aim(plane, zoom, centre) {
    const { canvas } = this;
    const sides = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * devicePixelRatio));
    [canvas.width, canvas.height] = sides;
    this.plane = plane;
    this.steps = plane.pixelSize.map((mm) => (mm * zoom * Math.max(...sides)) / this.extent);
    this.corner = [plane.width, plane.height].map((count, axis) => {
      const spare = sides[axis] - count * this.steps[axis];
      const centred = sides[axis] / 2 - (plane.pixelOf(centre)[axis] + 0.5) * this.steps[axis];
      return spare >= 0 ? spare / 2 : Math.max(spare, Math.min(0, centred));
    });
    this.element.querySelectorAll(".mark").forEach((mark, side) => (mark.textContent = plane.marks[side]));
  }

  place(x, y) {
    return [this.corner[0] + x * this.steps[0], this.corner[1] + y * this.steps[1]];
  }

  pixelUnder({ offsetX, offsetY }) {
    const ratio = this.canvas.width / this.canvas.clientWidth;
    return [offsetX, offsetY].map((offset, axis) => (offset * ratio - this.corner[axis]) / this.steps[axis]);
  }

  show(colorAt) {
    const { width, height } = this.plane;
    paint(Object.assign(this.picture, { width, height }), colorAt);
    this.context.imageSmoothingEnabled = false;
    this.context.drawImage(this.picture, ...this.corner, width * this.steps[0], height * this.steps[1]);
  }

  outline(labels, opacity) {
    const { width } = this.plane;
    const edges = [];
    labels.forEach((label, pixel) => {
      const [x, y] = [pixel % width, Math.floor(pixel / width)];
      if (x && label !== labels[pixel - 1]) edges.push([this.place(x, y), this.place(x, y + 1)]);
      if (y && label !== labels[pixel - width]) edges.push([this.place(x, y), this.place(x + 1, y)]);
    });
    this.stroke(edges, `rgb(110 255 170 / ${opacity})`);
  }

  // The arms leave a gap, so that they do not hide the voxel.
  crosshair(voxel) {
    const [x, y] = this.place(...this.plane.pixelOf(voxel).map((index) => index + 0.5));
    const near = Math.max(...this.steps) / 2 + 4 * devicePixelRatio;
    const far = near + 12 * devicePixelRatio;
    const arms = [[1, 0], [-1, 0], [0, 1], [0, -1]];
    this.stroke(arms.map(([dx, dy]) => [near, far].map((reach) => [x + dx * reach, y + dy * reach])), "#35c8ff");
  }

  stroke(lines, color) {
    const { context } = this;
    context.beginPath();
    for (const [from, to] of lines) {
      context.moveTo(...from);
      context.lineTo(...to);
    }
    Object.assign(context, { strokeStyle: color, lineWidth: 1.3 * devicePixelRatio }).stroke();
  }
}
