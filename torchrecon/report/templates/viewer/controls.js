// What the pointer, the keys and the inputs do to a viewer.

const KEY_STEPS = {
  ArrowLeft: [-1, 0, 0], ArrowRight: [1, 0, 0], ArrowUp: [0, -1, 0], ArrowDown: [0, 1, 0],
  PageUp: [0, 0, 1], PageDown: [0, 0, -1],
};
const MILLISECONDS_A_FRAME = 160;

// A zoomed view stays still during a drag, and follows the voxel afterwards.
function moveTo(viewer, voxel, follow = true) {
  viewer.voxel = voxel;
  if (follow) viewer.centre = voxel;
  viewer.draw();
}

function connectView(viewer, panel, view) {
  const { canvas } = view;
  function choose(event) {
    if (!view.plane) return;
    const [x, y] = view.pixelUnder(event);
    const voxel = view.isProjection
      ? view.plane.brightestAt(x, y, panel.frame.levels)
      : view.plane.voxelAt(x, y, viewer.voxel[view.plane.through]);
    moveTo(viewer, voxel, event.type === "click");
  }
  function step(event, [right, down, deeper]) {
    const { plane } = view;
    const [x, y] = plane.pixelOf(viewer.voxel);
    event.preventDefault();
    moveTo(viewer, plane.voxelAt(x + right, y + down, viewer.voxel[plane.through] + deeper));
  }
  canvas.addEventListener("click", choose);
  canvas.addEventListener("pointermove", (event) => event.buttons === 1 && choose(event));
  canvas.addEventListener("keydown", (event) => event.key in KEY_STEPS && step(event, KEY_STEPS[event.key]));
}

function connectWindow(viewer, panel) {
  ["low", "high"].forEach((name, end) => {
    viewer.input(name, panel.element).addEventListener("input", ({ target }) => {
      if (!Number.isFinite(target.valueAsNumber)) return;
      viewer.windowOf(panel)[end] = target.valueAsNumber;
      viewer.input("scale").value = "typed";
    });
  });
}

function connectPlay(viewer) {
  let timer = null;
  function advance() {
    if (viewer.root.getAttribute("aria-busy") === "true") return;
    viewer.input("frame").value = (viewer.frame + 1) % viewer.data.frames.length;
    viewer.draw();
  }
  viewer.root.querySelector("[name=play]").addEventListener("click", ({ target }) => {
    timer = timer ? clearInterval(timer) : setInterval(advance, MILLISECONDS_A_FRAME);
    target.textContent = timer ? "Pause" : "Play";
  });
}

function connect(viewer) {
  for (const panel of viewer.panels) {
    panel.views.forEach((view) => connectView(viewer, panel, view));
    connectWindow(viewer, panel);
  }
  viewer.root.querySelectorAll("input[name=depth]").forEach((slider, index) => {
    slider.addEventListener("input", () => {
      viewer.voxel = viewer.centre = viewer.voxel.with(viewer.planes[index].through, slider.valueAsNumber);
    });
  });
  connectPlay(viewer);
  // This comes after the inputs' own listeners, as their events rise to the root.
  viewer.root.addEventListener("input", () => viewer.draw());
  addEventListener("resize", () => viewer.draw());
  viewer.draw();
}

document.querySelectorAll(".viewer").forEach((root) => connect(new Viewer(root)));
