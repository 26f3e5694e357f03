// Between the voxels of a volume, each [slice, row, column], and the pixels of a plane. See planes.py.

class Plane {
  constructor(description, shape, spacing) {
    Object.assign(this, description, { shape });
    [this.width, this.height] = [shape[this.across], shape[this.down]];
    this.pixelSize = [spacing[this.across], spacing[this.down]];
    this.projections = new WeakMap();
  }

  // Turning twice changes nothing, so this leads both from indices to pixels and back.
  turned(across, down) {
    return [this.backwards[0] ? this.width - 1 - across : across, this.backwards[1] ? this.height - 1 - down : down];
  }

  pixelOf(voxel) {
    return this.turned(voxel[this.across], voxel[this.down]);
  }

  voxelAt(x, y, depth) {
    const within = (index, count) => Math.max(0, Math.min(count - 1, Math.floor(index)));
    const voxel = [];
    [voxel[this.across], voxel[this.down]] = this.turned(within(x, this.width), within(y, this.height));
    voxel[this.through] = within(depth, this.shape[this.through]);
    return voxel;
  }

  cut(levels, depth) {
    const start = offsetOf(this.voxelAt(0, 0, depth), this.shape);
    const right = offsetOf(this.voxelAt(1, 0, depth), this.shape) - start;
    const down = offsetOf(this.voxelAt(0, 1, depth), this.shape) - start;
    const pixels = new levels.constructor(this.width * this.height);
    for (let y = 0, pixel = 0; y < this.height; y++) {
      for (let x = 0; x < this.width; x++) pixels[pixel++] = levels[start + x * right + y * down];
    }
    return pixels;
  }

  // Levels rise with the values, so the highest level is the highest value.
  projection(levels) {
    if (!this.projections.has(levels)) {
      const highest = this.cut(levels, 0);
      for (let depth = 1; depth < this.shape[this.through]; depth++) {
        const pixels = this.cut(levels, depth);
        for (let pixel = 0; pixel < pixels.length; pixel++) highest[pixel] = Math.max(highest[pixel], pixels[pixel]);
      }
      this.projections.set(levels, highest);
    }
    return this.projections.get(levels);
  }

  // The voxel that a pixel of the projection shows.
  brightestAt(x, y, levels) {
    const ray = Array.from({ length: this.shape[this.through] }, (_, depth) => this.voxelAt(x, y, depth));
    const level = (voxel) => levels[offsetOf(voxel, this.shape)];
    return ray.reduce((best, voxel) => (level(voxel) > level(best) ? voxel : best));
  }
}

function offsetOf([slice, row, column], shape) {
  return (slice * shape[1] + row) * shape[2] + column;
}
