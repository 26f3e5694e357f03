// One image of the page: its frames of levels, and the values that they stand for. See packing.py.

const LEVEL_ARRAYS = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array };

function formatted(value, digits = 3) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

async function inflated(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = letters.charCodeAt(index);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

class Stack {
  constructor(description, element) {
    Object.assign(this, description);
    this.texts = [...element.children];
    this.unpacked = [];
    this.isLabels = !this.scales;
    this.isSeries = this.texts.length > 1;
  }

  // An image of one frame is shown beside every frame of the others.
  frame(wanted) {
    const index = Math.min(wanted, this.texts.length - 1);
    this.unpacked[index] ??= inflated(this.texts[index].textContent).then(
      (buffer) => new Frame(new LEVEL_ARRAYS[this.depth](buffer), this.scales?.[index]),
    );
    return this.unpacked[index];
  }

  frames() {
    return Promise.all(this.texts.map((_, index) => this.frame(index)));
  }
}

class Frame {
  constructor(levels, scale) {
    Object.assign(this, { levels, scale });
  }

  value(level) {
    if (!this.scale) return level;
    const root = (level - this.scale.zero) * this.scale.step;
    return root * Math.abs(root);
  }

  // A voxel's value in words that admit the rounding, and that the levels may not reach it.
  reading(voxel) {
    const level = this.levels[voxel];
    if (!this.scale) return String(level);
    const value = this.value(level);
    const last = 256 ** this.levels.BYTES_PER_ELEMENT - 1;
    if (level === last && this.scale.most > value) return `\u2265 ${formatted(this.value(level - 0.5))}`;
    if (level === 0 && this.scale.least < this.value(-0.5)) return `\u2264 ${formatted(this.value(0.5))}`;
    return `\u2248 ${formatted(value)}`;
  }
}
