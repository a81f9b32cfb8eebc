"use strict";
// Draws a finding's figures from the embedded data. Names enter the page only as text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const BLUE = "#1f5f9e", GREY = "#7d8794", ACCENT = "#b3261e";

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const signed = (text) => text.replace(/^-/, "−");

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const line = (x1, y1, x2, y2, stroke = GREY, width = 1) =>
  svg("line", { x1, y1, x2, y2, stroke, "stroke-width": width });
const label = (x, y, text, anchor = "middle", more = {}) => svg("text", { x, y, "text-anchor": anchor, ...more }, text);
const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
const captioned = (caption, ...parts) => html("figure", {}, ...parts, html("figcaption", {}, caption));

function ticks(low, high) {
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(Number((n * step).toPrecision(10)));
  return values;
}

function bottomAxis(low, high, x, y, title) {
  const marks = ticks(low, high).flatMap((value) =>
    [line(x(value), y, x(value), y + 4), label(x(value), y + 17, signed(String(value)))]);
  return [line(x(low), y, x(high), y), ...marks, label((x(low) + x(high)) / 2, y + 35, title)];
}

// A level is a byte: 0 is empty, and 1 to 255 run through the palette.
function painted(levels, width, palette) {
  const colours = bytes(data.palettes[palette]), image = new ImageData(width, levels.length / width);
  levels.forEach((level, at) => image.data.set(colours.subarray(4 * level, 4 * level + 4), 4 * at));
  const canvas = html("canvas", { width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function colourScale(palette, low, high) {
  const bar = painted(Array.from({ length: 255 }, (_, at) => at + 1), 255, palette);
  return html("div", { class: "scale" }, html("span", {}, low), bar, html("span", {}, high));
}

function brainFigure({ slices, limit }) {
  const panels = slices.map(({ title, sides, size, width, plane, box, values }) => {
    const canvas = painted(bytes(data.planes[plane]), width, "anatomy");
    canvas.getContext("2d").drawImage(painted(bytes(values), box[2], "signed"), box[0], box[1]);
    canvas.style.aspectRatio = size.join("/");
    const letters = html("div", { class: "sides" }, ...[...sides].map((side) => html("span", {}, side)));
    const panel = html("div", { class: "slice" }, letters, canvas, title);
    panel.style.flexGrow = size[0] / slices[0].size[0];
    return panel;
  });
  const end = String(Number(limit.toPrecision(2)));
  return captioned(
    "The lead variant's effect per allele across the region, in slices through the clearest voxel. Grey is the mean image.",
    html("div", { class: "slices" }, ...panels), colourScale("signed", `−${end}`, `+${end}`));
}

function traitFigure({ traits, selected: [, total] }) {
  if (!traits.length) return captioned("The data do not determine the lead variant's effect on any trait.");
  const ends = [0, ...traits.flatMap(([, beta, margin]) => [beta - margin, beta + margin])];
  const room = (Math.max(...ends) - Math.min(...ends)) / 25 || 1;
  const low = Math.min(...ends) - room, high = Math.max(...ends) + room;
  const left = 20 + 7.5 * Math.max(...traits.map(([name]) => name.length));
  const x = scale(low, high, left, 440), bottom = 14 + 17 * traits.length;
  const rows = traits.flatMap(([name, beta, margin, selected], row) => {
    const y = 14 + 17 * row, colour = selected ? BLUE : GREY;
    return [
      label(left - 8, y + 4, name, "end"),
      line(x(beta - margin), y, x(beta + margin), y, colour, 1.5),
      svg("circle", { cx: x(beta), cy: y, r: 3.5, stroke: colour, fill: selected ? colour : "white" }),
    ];
  });
  const which = traits.length < total ? `the ${traits.length} clearest of ${total.toLocaleString("en")} traits` : "each trait";
  return captioned(
    `The lead variant's effect on ${which}, with nominal 95% intervals. Filled points are selected by fine-mapping.`,
    svg("svg", { viewBox: `0 0 460 ${bottom + 42}`, role: "img", "aria-label": "Effects on traits" },
      line(x(0), 4, x(0), bottom), ...rows, ...bottomAxis(low, high, x, bottom, "Effect per allele")));
}

function locusFigure(locus, chrom) {
  const [low, high] = locus.limits.map((base) => base / 1e6), colours = bytes(data.palettes.linkage);
  const x = scale(low, high, 50, 440), y = scale(0, locus.top, 160, 6);
  const heights = bytes(locus.y), r2 = bytes(locus.r2);
  const place = (at) => [50 + 0.39 * locus.x[at], y(((heights[at] - 1) / 254) * locus.top)];
  const points = locus.x.map((_, at) => {
    const [cx, cy] = place(at), fill = `rgb(${colours.subarray(4 * r2[at], 4 * r2[at] + 3)})`;
    return svg("circle", { cx, cy, r: 3.2, fill, stroke: GREY, "stroke-width": 0.5 });
  });
  const lead = svg("path", { d: `M${place(locus.lead)} m0,-6 l6,6 l-6,6 l-6,-6 z`, fill: ACCENT, stroke: "white" });
  const genes = locus.genes.flatMap(([name, start, end, centre, lane]) => {
    const top = 174 + 20 * lane, from = x(start / 1e6);
    return [
      line(from, top, Math.max(from + 1, x(end / 1e6)), top, BLUE, 3),
      label(x(centre / 1e6), top + 13, name, "middle", { class: "small" }),
    ];
  });
  const bottom = 172 + 20 * Math.max(0, ...locus.genes.map((gene) => gene[4] + 1));
  const leftAxis = [
    line(50, y(0), 50, y(locus.top)),
    ...ticks(0, locus.top).flatMap((value) => [line(46, y(value), 50, y(value)), label(43, y(value) + 4, String(value), "end")]),
    label(-83, 13, "−log₁₀ nominal p", "middle", { transform: "rotate(-90)" }),
  ];
  const some = locus.genes.length < locus.nGenes ? ` Of ${locus.nGenes} genes here, ${locus.genes.length} near the lead are drawn.` : "";
  return captioned(
    `Each variant against the region's components, coloured by its r² with the lead variant (the diamond).${some}`,
    svg("svg", { viewBox: `0 0 460 ${bottom + 42}`, role: "img", "aria-label": "The locus and its genes" },
      ...leftAxis, ...points, lead, ...genes, ...bottomAxis(low, high, x, bottom, `Chromosome ${chrom} (Mb)`)),
    colourScale("linkage", "r² = 0", "1"));
}

// `finding` holds a row of the table, as it is shown.
function card(finding, figure) {
  const title = html("h3", {}, `${finding.finding}. ${finding.lead_variant} in region ${finding.region}`);
  const facts = [
    (finding.effect ?? "main") === "main" ? "Main effect" : `Interaction with ${finding.effect}`,
    `chromosome ${finding.chrom} at ${finding.lead_pos}`,
    `frequency ${finding.frequency}`,
    finding.p_fwer && `study-wide p ${finding.p_fwer}`,
    figure && `lead variant selected for ${figure.selected.map((n) => n.toLocaleString("en")).join(" of ")} ${figure.slices ? "voxels" : "traits"}`,
    finding.genes && `genes: ${finding.genes}`,
  ];
  const body = figure
    ? html("div", { class: "pair" }, (figure.slices ? brainFigure : traitFigure)(figure), locusFigure(figure.locus, finding.chrom))
    : html("p", {}, "This page holds no figures for this finding; bigpen.plot draws them.");
  return html("article", {}, title, html("p", { class: "note" }, facts.filter(Boolean).join(" · ")), body);
}
