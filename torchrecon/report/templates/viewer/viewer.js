// A viewer: its panels of views, the voxel that they share, and what they show of it.

const AXES = ["slice", "row", "column"];

class Viewer {
  constructor(root) {
    const data = JSON.parse(root.dataset.viewer);
    const elements = root.querySelectorAll(".stack");
    const stacks = [...data.panels, ...data.overlays].map((each, index) => new Stack(each, elements[index]));
    const extent = Math.max(...data.shape.map((count, axis) => (count > 1 || axis ? count * data.spacing[axis] : 0)));
    Object.assign(this, { root, data, requests: 0 });
    this.planes = data.planes.map((each) => new Plane(each, data.shape, data.spacing));
    this.overlays = stacks.slice(data.panels.length);
    this.panels = [...root.querySelectorAll(".panel")].map((element, index) => {
      const views = [...element.querySelectorAll(".view")].map((view) => new View(view, extent));
      return { element, views, stack: stacks[index] };
    });
    this.voxel = this.centre = data.shape.map((count) => Math.floor(count / 2));
  }

  input(name, within = this.root) {
    return within.querySelector(`:is(input, select)[name=${name}]`);
  }

  output(name, within = this.root) {
    return within.querySelector(`output[name=${name}]`);
  }

  get frame() {
    return this.input("frame").valueAsNumber;
  }

  // The panel whose window this one uses.
  ownerOf(panel) {
    const [first] = this.panels;
    return this.data.linked && panel.stack.isSeries === first.stack.isSeries ? first : panel;
  }

  windowOf(panel) {
    const owner = this.ownerOf(panel);
    const choice = this.input("scale").value;
    const tops = owner.stack.scales?.map((scale) => scale.bright) ?? [1];
    const top = choice === "series" ? Math.max(...tops) : tops[Math.min(this.frame, tops.length - 1)];
    if (choice !== "typed" || !owner.window) owner.window = [0, Number(top.toPrecision(3))];
    return owner.window;
  }

  // Frames are unpacked as they are needed, and a later request overtakes an earlier one.
  async draw() {
    const request = ++this.requests;
    this.root.setAttribute("aria-busy", true);
    const chosen = this.input("panel")?.selectedIndex;
    this.panels.forEach((panel, index) => (panel.element.hidden = index !== (chosen ?? index)));
    const panels = this.panels.filter((panel) => !panel.element.hidden);
    const overlay = this.overlays[this.input("overlay").selectedIndex - 1];
    const regions = this.overlays.find((stack) => stack.isLabels);
    const stacks = [overlay, regions, ...panels.map((panel) => panel.stack)];
    const [beneath, labels, ...frames] = await Promise.all(stacks.map((stack) => stack?.frame(this.frame)));
    if (request !== this.requests) return;
    this.input("opacity").parentElement.hidden = !overlay;
    panels.forEach((panel, index) => this.drawPanel(panel, frames[index], beneath));
    this.describeVoxel(labels);

    const curves = await Promise.all(panels.filter(({ stack }) => stack.isSeries).map(({ stack }) => this.curveOf(stack)));
    if (request !== this.requests) return;
    drawCurves(this.root.querySelector(".voxel"), this.data.times, curves, this.frame);
    this.root.setAttribute("aria-busy", false);
  }

  drawPanel(panel, frame, beneath) {
    const palette = paletteOf(this.input("palette").value, this.data.heat);
    const window = this.windowOf(panel);
    const colorOf = coloring(frame, palette, window);
    panel.frame = frame;
    panel.views.forEach((view, index) => {
      view.isProjection = index === this.planes.length;
      const plane = this.planes[view.isProjection ? this.input("projection").selectedIndex : index];
      view.aim(plane, this.input("zoom").valueAsNumber, this.centre);
      this.drawView(view, frame, colorOf, view.isProjection ? null : beneath);
    });
    paint(panel.element.querySelector(".scale canvas"), (shade) => palette[shade]);
    ["low", "high"].forEach((name, end) => {
      const input = this.input(name, panel.element);
      if (input !== document.activeElement) input.value = formatted(window[end], 9);
    });
    const reading = frame.reading(offsetOf(this.voxel, this.data.shape));
    const mean = frame.scale && Math.max(...this.data.blocks) > 1 ? " (a mean of several voxels)" : "";
    this.output("value", panel.element).value = `${reading} ${frame.scale ? panel.stack.units : ""}${mean}`;
  }

  drawView(view, frame, colorOf, beneath) {
    const { plane } = view;
    const depth = this.voxel[plane.through];
    const opacity = this.input("opacity").valueAsNumber;
    const levels = view.isProjection ? plane.projection(frame.levels) : plane.cut(frame.levels, depth);
    const under = beneath && plane.cut(beneath.levels, depth);
    if (beneath?.scale) {
      const { least, bright } = beneath.scale;
      const greyOf = coloring(beneath, paletteOf("grey"), [Math.max(least, -bright), bright]);
      view.show((pixel) => blended(colorOf(levels[pixel]), greyOf(under[pixel]), opacity));
    } else {
      view.show((pixel) => colorOf(levels[pixel]));
      if (beneath) view.outline(under, opacity);
    }
    view.crosshair(this.voxel);
  }

  // Indices are those of the stored image, also where the page holds a coarser copy.
  describeVoxel(labels) {
    const { blocks, whole, shape, regions, frames } = this.data;
    const places = this.voxel.map((index, axis) => {
      const [first, last] = [index * blocks[axis], Math.min((index + 1) * blocks[axis], whole[axis]) - 1];
      return last > first ? `${AXES[axis]}s ${first}\u2013${last}` : `${AXES[axis]} ${first}`;
    });
    this.root.querySelectorAll(".depth").forEach((slider, index) => {
      const { through } = this.planes[index];
      this.input("depth", slider).value = this.voxel[through];
      this.output("depth", slider).value = places[through];
    });
    const label = labels?.levels[offsetOf(this.voxel, shape)];
    const region = label ? `, in ${regions[label] ?? `region ${label}`}` : "";
    this.output("probe").value = `At ${places.slice(whole[0] > 1 ? 0 : 1).join(", ")}${region}.`;
    this.output("frame").value = frames[this.frame];
  }

  async curveOf(stack) {
    const offset = offsetOf(this.voxel, this.data.shape);
    const values = (await stack.frames()).map((frame) => frame.value(frame.levels[offset]));
    return { name: stack.name, units: stack.units, values };
  }
}
