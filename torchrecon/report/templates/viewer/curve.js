// The chart of one voxel over time, in the style of charts.py.

const CHART = { left: 74, right: 470, top: 10, bottom: 166 };

function addSvg(parent, tag, attributes, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// An axis from 0 over all the values: where each lies, and a few round ticks.
function axisOver(values, start, end) {
  const low = Math.min(0, ...values);
  const spread = Math.max(0, ...values) - low || 1;
  const decade = 10 ** Math.floor(Math.log10(spread / 5));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= spread / 5);
  const ticks = [];
  for (let index = Math.ceil(low / step); index * step <= low + spread; index++) ticks.push(index * step);
  return { ticks, place: (value) => start + ((value - low) / spread) * (end - start) };
}

// Each curve has a name, units and one value a frame. The frame that is shown gets a line.
function drawCurves(figure, times, curves, shown) {
  const { left, right, top, bottom } = CHART;
  const [svg, legend] = [figure.querySelector("svg"), figure.querySelector(".legend")];
  const x = axisOver(times.values, left, right);
  const y = axisOver(curves.flatMap((curve) => curve.values), bottom, top);
  const write = (text, attributes) => addSvg(svg, "text", { "text-anchor": "middle", ...attributes }, text);
  svg.replaceChildren();
  legend.replaceChildren();
  for (const tick of y.ticks) {
    addSvg(svg, "path", { class: "grid", d: `M${left} ${y.place(tick)}H${right}` });
    write(formatted(tick), { x: left - 6, y: y.place(tick) + 4, "text-anchor": "end" });
  }
  for (const tick of x.ticks) write(formatted(tick), { x: x.place(tick), y: bottom + 17 });
  write(times.title, { x: (left + right) / 2, y: bottom + 35 });
  write(`\u2248 ${curves[0]?.units || "value"}`, { transform: `translate(9 ${(top + bottom) / 2}) rotate(-90)` });
  addSvg(svg, "path", { class: "axis", d: `M${x.place(times.values[shown])} ${top}V${bottom}` });
  curves.forEach(({ name, values }, index) => {
    const points = values.map((value, frame) => `${x.place(times.values[frame])} ${y.place(value)}`);
    const line = addSvg(svg, "path", { class: `curve color${index}`, d: `M${points.join("L")}` });
    addSvg(line, "title", {}, `${name}: about ${values.map((value) => formatted(value)).join(", ")}`);
    addSvg(svg, "path", { class: `curve dots dense color${index}`, d: `M${points.join("h0M")}h0` });
    const entry = legend.appendChild(document.createElement("li"));
    entry.innerHTML = `<svg viewBox="0 0 18 8"><path class="curve color${index}" d="M1 4h16"/></svg>`;
    entry.append(name);
  });
}
