// Draws a chart as wide as its element, with text of the usual size: panels wrap into fewer
// columns and then narrow, and titles are broken anew. It needs vegaEmbed.
const drawChart = (() => {
  const AXIS_PIXELS = 56;
  const SPACING = 20;
  const PADDING = 12;
  const MIN_PANEL_PIXELS = 120;
  const NARROW_PIXELS = 440;
  const STACKED_LEGENDS = {legend: {layout: {bottom: {direction: "vertical"}}}};
  const ruler = document.createElement("canvas").getContext("2d");

  // A line that ends in a full stop ends a paragraph.
  function wrapped(text, pixels, font) {
    ruler.font = `${font} sans-serif`;
    const lines = [];
    let line = "";
    for (const given of [text].flat()) {
      for (const word of given.split(" ")) {
        if (line && ruler.measureText(`${line} ${word}`).width > pixels) {
          lines.push(line);
          line = "";
        }
        line = line ? `${line} ${word}` : word;
      }
      if (given.endsWith(".")) {
        lines.push(line);
        line = "";
      }
    }
    return line ? [...lines, line] : lines;
  }

  function wrapHeading(title, pixels) {
    if (!title?.text) return;
    title.text = wrapped(title.text, pixels, `${title.fontWeight ?? "bold"} ${title.fontSize}px`);
    if (title.subtitle) {
      title.subtitle = wrapped(title.subtitle, pixels, `${title.subtitleFontSize}px`);
    }
  }

  function narrowGuides(panel, pixels) {
    for (const layer of panel.layer ?? []) {
      for (const [channel, {axis, legend}] of Object.entries(layer.encoding ?? {})) {
        if (legend?.columns) legend.columns = 1;
        if (axis && channel === "y") axis.labelLimit = 0.4 * pixels;
        if (axis?.title && channel === "x") {
          axis.title = wrapped(axis.title, 0.65 * pixels, `${axis.titleFontSize}px`);
        }
      }
    }
  }

  // `excess` is by how much an earlier try was too wide.
  function layOut(view, pixels, excess) {
    const isFitted = view.autosize?.type === "fit-x";
    if (isFitted) view.width = Math.min(view.width, pixels);
    wrapHeading(view.title, (isFitted ? view.width : pixels) - PADDING);
    const panels = view.concat ?? [view.spec ?? view];
    if (pixels < NARROW_PIXELS) panels.forEach((panel) => narrowGuides(panel, pixels));
    if (isFitted) return;

    const natural = panels[0].width;
    const ownAxis = view.concat ? AXIS_PIXELS : 0;
    const room = pixels - AXIS_PIXELS + ownAxis + SPACING;
    const fitting = Math.floor(room / (0.85 * natural + ownAxis + SPACING));
    const columns = Math.max(1, Math.min(view.columns ?? 1, fitting));
    let width = (room - excess) / columns - ownAxis - SPACING;
    if (columns === (view.columns ?? 1)) width = Math.min(width, natural - excess / columns);
    if (view.columns) view.columns = columns;
    for (const panel of panels) panel.width = Math.floor(Math.max(width, MIN_PANEL_PIXELS));
  }

  return async (element, spec) => {
    // Charts that earlier releases stored have no autosize, and have marks at fixed places.
    const pixels = spec.autosize ? element.clientWidth : 0;
    const draw = (excess) => {
      const copy = structuredClone(spec);
      if (pixels) layOut(copy, pixels, excess);
      if (pixels && pixels < NARROW_PIXELS) copy.config = {...STACKED_LEGENDS, ...copy.config};
      return vegaEmbed(element, copy, {renderer: "svg", actions: false});
    };
    const first = await draw(0);
    // How much room the labels take is known only once they are drawn.
    const excess = element.querySelector("svg.marks").getAttribute("width") - pixels;
    if (!pixels || excess <= 0) return first;
    first.finalize();
    return draw(excess);
  };
})();
