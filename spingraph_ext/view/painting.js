// Paints a scene of scene.js on a canvas, from the back to the front, as painting.py does for matplotlib.
const LIGHT = [-0.4, 0.5, 0.77], QUARTER = Math.PI / 2;
// A tone below 1 is towards black, and one above 1 towards white.
const toned = (colour, tone = 1, alpha = 1) => `rgb(${colour.map(x => tone <= 1 ? x * tone : x + (tone - 1) * (255 - x))},${alpha})`;
const isEndOn = (atom, turn) => atom.arrow && Math.abs(dot(unitOf(atom.arrow), turn[2])) > ARROW.endOn;

// The scene's middle, and the pixels to the angstrom at which the camera `turn` sees it fill a width and height.
function fitted(scene, turn, width, height) {
  const balls = [...scene.atoms.map(atom => [atom.position, atom.radius + (atom.arrow ? ARROW.reach * scene.longest : 0)]),
    ...scene.vacancies.map(({position, radius}) => [position, radius]), ...scene.edges.flat().map(point => [point, 0.1])];
  const reach = (row, sign) => balls.reduce((most, [point, radius]) => Math.max(most, sign * dot(point, row) + radius), -1e9);
  const highs = turn.map(row => reach(row, 1)), lows = turn.map(row => -reach(row, -1));
  const middle = times(highs.map((high, i) => (high + lows[i]) / 2), turn);
  return {middle, scale: Math.abs(Math.min(width / (highs[0] - lows[0]), height / (highs[1] - lows[1])))};
}

// Paints around the pixel [x, y], and gives each atom's place in the camera's frame.
function paintScene(pen, scene, turn, {middle, scale}, [x, y]) {
  const turned = v => turn.map(row => dot(row, v)), seen = point => turned(plus(point, middle, -1));
  const places = new Map(scene.atoms.map(atom => [atom, seen(atom.position)])), parts = [];
  const fill = style => { pen.fillStyle = style; pen.fill(); };
  const stroke = (style, width) => { pen.strokeStyle = style; pen.lineWidth = width; pen.stroke(); };
  const trace = points => points.forEach(point => pen.lineTo(point[0], point[1]));
  const circle = (centre, radius) => { pen.beginPath(); pen.arc(centre[0], centre[1], radius, 0, 7); };
  const shaded = (gradient, colour, stops) => {
    for (const [place, tone] of stops) gradient.addColorStop(place, toned(colour, tone));
    return gradient;
  };

  function sphere(centre, radius, colour) {
    const [lightX, lightY] = plus(centre, LIGHT, 0.7 * radius);
    circle(centre, radius);
    const gradient = pen.createRadialGradient(lightX, lightY, 0, centre[0], centre[1], radius);
    fill(shaded(gradient, colour, [[0, 1.85], [0.45, 1], [0.85, 0.8], [1, 0.55]]));
  }

  // A cylinder, or a cone whose tip is at `end`. The disc at its start shows if `capped` and it faces the viewer.
  function rod(start, end, radius, colour, {cone = false, capped = false} = {}) {
    const axis = plus(end, start, -1), angle = Math.atan2(axis[1], axis[0]), squash = Math.abs(unitOf(axis)[2]) * radius;
    const side = [-Math.sin(angle), Math.cos(angle), 0], across = dot(side, LIGHT) > 0 ? radius : -radius;
    const ring = (centre, from, to, back) => pen.ellipse(centre[0], centre[1], squash, radius, angle, from, to, back);
    parts.push([(start[2] + end[2]) / 2, () => {
      if (cone) {  // its outline is the tip, and the part of the base beyond the two tangents
        const tangent = Math.acos(Math.min(1, squash / Math.max(Math.hypot(axis[0], axis[1]), 1e-9)));
        ring(start, tangent, 4 * QUARTER - tangent);
        if (tangent) trace([end]);
      } else {  // both ends bulge away from the viewer
        ring(start, QUARTER, 3 * QUARTER, axis[2] < 0);
        ring(end, -QUARTER, QUARTER, axis[2] > 0);
      }
      const [from, to] = [plus(start, side, across), plus(start, side, -across)];
      const gradient = pen.createLinearGradient(from[0], from[1], to[0], to[1]);
      fill(shaded(gradient, colour, capped ? [[0, 0.75], [0.35, 1.25], [0.55, 1], [1, 0.6]] : [[0, 0.6], [0.4, 1], [1, 0.55]]));
      if (capped && axis[2] < 0) { pen.beginPath(); ring(start, 0, 7); fill(toned(colour, 0.8)); }
    }]);
  }

  // The sign for a moment that points at the viewer, a dot, or away, a cross.
  function disc(centre, radius, colour, towards) {
    circle(centre, radius);
    fill(toned(colour));
    if (towards) { circle(centre, 0.24 * radius); return fill("#fff"); }
    for (const slope of [1, -1]) {
      pen.beginPath();
      trace([-0.36, 0.36].map(step => plus(centre, [1, slope, 0], step * radius)));
      stroke("#fff", 0.17 * radius);
    }
  }

  for (const [from, to] of scene.edges.map(ends => ends.map(seen))) {
    const count = 1 + Math.min(Math.floor(2 * Math.abs(to[2] - from[2])), 40), at = n => plus(from, plus(to, from, -1), n / count);
    for (let n = 0; n < count; n++) {
      const depth = Math.min(at(n)[2], at(n + 1)[2]) - (scene.fromAbove ? 2 : 0.3);
      parts.push([depth, () => { trace([at(n), at(n + 1)]); stroke("#262626", 1 / scale); }]);
    }
  }
  for (const {corners, colour, closed} of scene.panes) {
    const points = corners.map(atom => places.get(atom)), depths = points.map(point => point[2]);
    const normal = unitOf(cross(plus(points[1], points[0], -1), plus(points[2], points[0], -1))), front = closed && normal[2] > 0;
    const tint = colour.map(part => (148 + 0.42 * part) * (0.84 + 0.16 * Math.abs(dot(normal, LIGHT))));
    parts.push([front ? depths.reduce((a, b) => a + b) / depths.length : Math.min(...depths) - 1e-3, () => {
      trace(points);
      pen.closePath();
      fill(toned(tint, 1, front ? 0.17 : 0.5));
      if (closed) stroke(toned(tint, 0.75, front ? 0.9 : 0.4), 0.7 / scale);
    }]);
  }
  for (const {ends, radius, colours} of scene.sticks) {
    ends.forEach((atom, end) => {
      const centre = places.get(atom), step = plus(places.get(ends[1 - end]), centre, -1);
      const arrow = turned(atom.arrow || [0, 0, 0]), along = dot(unitOf(arrow), unitOf(step));
      const inArrow = Math.abs(along) > ARROW.coaxial ? Math.hypot(...arrow) * (along > 0 ? 0.9 * ARROW.reach : ARROW.tail) : 0;
      const surface = Math.min(Math.sqrt(Math.max(atom.radius ** 2 - radius ** 2, 0)) + inArrow, Math.hypot(...step) / 2);
      rod(plus(centre, unitOf(step), surface), plus(centre, step, 0.505), radius, colours[end]);
    });
  }
  for (const [atom, centre] of places) {
    const {radius, arrowColour} = atom;
    if (atom.drawn) parts.push([centre[2], () => sphere(centre, radius, atom.colour)]);
    if (!atom.arrow) continue;
    const length = Math.hypot(...atom.arrow), size = scene.girth * Math.sqrt(length * scene.longest), unit = unitOf(turned(atom.arrow));
    if (isEndOn(atom, turn)) {
      parts.push([centre[2] + ARROW.disc * size, () => disc(centre, ARROW.disc * size, arrowColour, unit[2] > 0)]);
      continue;
    }
    const at = distance => plus(centre, unit, distance), shaft = ARROW.shaft * size, reach = radius + ARROW.reach * length;
    const surface = Math.sqrt(Math.max(radius ** 2 - shaft ** 2, 0)), neck = Math.max(reach - ARROW.headLength * size / Math.sqrt(scene.girth), radius);
    rod(at(-radius - ARROW.tail * length), at(-surface), shaft, arrowColour, {capped: true});
    rod(at(surface), at(neck), shaft, arrowColour, {capped: true});
    rod(at(neck), at(reach), ARROW.head * size, arrowColour, {capped: true, cone: true});
  }
  pen.save();
  pen.transform(scale, 0, 0, -scale, x, y);
  pen.lineJoin = "round";
  for (const [, painter] of parts.sort((a, b) => a[0] - b[0])) { pen.beginPath(); painter(); }
  for (const {position, radius} of scene.vacancies) {  // a dashed ring, in front of all else
    pen.setLineDash([0.49 * radius, 0.295 * radius]);
    circle(seen(position), radius);
    stroke("#fff", 0.42 * radius);
    stroke("#262626", 0.2 * radius);
  }
  pen.restore();
  return places;
}
