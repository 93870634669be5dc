// The hit rate as a line, above bars of the traffic that it was measured on.

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function drawChart(svg, { points, step_seconds: step, span_seconds: span }) {
  const { width, height } = svg.getBoundingClientRect();
  const [left, top, floor, barTop, barFloor] = [44, 10, height - 92, height - 74, height - 22];
  const slots = span / step;
  const slot = Math.max(0, width - left) / slots;
  const x = (index) => left + (slots - points.length + index) * slot;
  const y = (ratio) => floor - ratio * (floor - top);
  const most = Math.max(...points.map((point) => point.hits + point.misses));
  const label = (x, y, anchor, text, kind = "") =>
    shape(svg, "text", { x, y, "text-anchor": anchor, class: kind }, text);
  const rule = (at, text) => {
    shape(svg, "line", { class: "grid", x1: left, x2: width, y1: at, y2: at });
    label(left - 8, at + 4, "end", text);
  };

  svg.replaceChildren();
  for (const ratio of [0, 0.5, 1]) rule(y(ratio), `${ratio * 100}%`);
  rule(barFloor, "0");
  const ticks = width < 600 ? 2 : 5;
  for (let tick = 0; tick < ticks; tick++) {
    const time = points.at(-1).time + step - span * (1 - tick / ticks);
    const at = left + ((width - left) * tick) / ticks;
    label(at, height - 4, tick ? "middle" : "start", clock(time, false));
  }
  label(width, height - 4, "end", "now");
  if (!most) {
    label((left + width) / 2, y(0.7), "middle", "No objects wanted in this time", "empty");
    return;
  }
  label(left - 8, barTop + 8, "end", most.toLocaleString("en", { notation: "compact" }));

  // A step without traffic has no rate, so the line breaks there instead of dropping to zero.
  const runs = [[]];
  points.forEach(({ object_hit_ratio: ratio }, index) => {
    if (ratio === null) runs.push([]);
    else runs.at(-1).push([x(index) + slot / 2, y(ratio)]);
  });
  for (const run of runs.filter((run) => run.length)) {
    const [first, last, line] = [run[0], run.at(-1), run.join(" ")];
    shape(svg, "polygon", { class: "area", points: `${first[0]},${floor} ${line} ${last[0]},${floor}` });
    shape(svg, "polyline", { class: "rate", points: line });
    shape(svg, "circle", { class: "dot", cx: last[0], cy: last[1], r: 3 });
  }

  points.forEach((point, index) => {
    let base = barFloor;
    for (const [kind, objects] of [["hit", point.hits], ["miss", point.misses]]) {
      if (!objects) continue;
      const tall = Math.max(1, (objects / most) * (barFloor - barTop));
      base -= tall;
      shape(svg, "rect", { class: kind, x: x(index) + slot * 0.15, y: base, width: slot * 0.7, height: tall });
    }
    const column = shape(svg, "rect", { class: "step", x: x(index), y: top, width: slot, height: barFloor - top });
    const wanted = count(point.hits + point.misses, "object");
    const figures = `${percent(point.object_hit_ratio)} of ${wanted}, ${size(point.saved_bytes)} saved`;
    shape(column, "title", {}, `${clock(point.time, step < 60)}: ${figures}`);
  });
}
