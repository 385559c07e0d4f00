// Shows the values of a chart's lines at the pointer. Names go in as text, never as markup.
const number = (x) => Number(x.toPrecision(Math.abs(x) < 1e4 ? 4 : 7)).toLocaleString("en", {
  maximumSignificantDigits: 7,
});

for (const figure of document.querySelectorAll("figure")) {
  const panels = JSON.parse(figure.dataset.panels);
  const [image, rule, tip] = figure.children;

  const show = (event) => {
    const frame = image.getBoundingClientRect();
    const across = (event.clientX - frame.left) / frame.width;
    const up = (frame.bottom - event.clientY) / frame.height;
    const panel = panels.find(({ box }) =>
      box[0] <= across && across <= box[2] && box[1] <= up && up <= box[3]);
    rule.hidden = tip.hidden = !panel;
    if (!panel) return;

    const [left, bottom, right, top] = panel.box;
    const [first, last] = panel.range;
    let x = first + ((across - left) / (right - left)) * (last - first);
    if (!panel.steps) {
      const nearer = (a, b) => (Math.abs(b - x) < Math.abs(a - x) ? b : a);
      x = panel.lines.flatMap((line) => line[1]).reduce(nearer);
    }
    const rows = [`${panel.name}: ${number(x)}`];
    for (const [name, xs, ...columns] of panel.lines) {
      const i = xs.findLastIndex((own) => own <= x);
      if (i < 0 || x > xs.at(-1)) continue;
      const share = panel.steps || x === xs[i] ? 0 : (x - xs[i]) / (xs[i + 1] - xs[i]);
      const [center, low, high] = columns.map((ys) =>
        ys[i] === null ? null : number(share ? ys[i] + share * (ys[i + 1] - ys[i]) : ys[i]));
      rows.push(`${name}: ${center}` + (low === null ? "" : ` (${low} to ${high})`));
    }
    tip.textContent = rows.join("\n");

    const at = 100 * (left + ((x - first) / (last - first)) * (right - left));
    Object.assign(rule.style, { left: `${at}%`, top: `${100 - 100 * top}%`, bottom: `${100 * bottom}%` });
    Object.assign(tip.style, {
      top: `${100 - 100 * up}%`,
      left: at < 50 ? `${at + 1}%` : "",
      right: at < 50 ? "" : `${101 - at}%`,
    });
  };

  figure.addEventListener("pointermove", show);
  figure.addEventListener("pointerdown", show);
  figure.addEventListener("mouseleave", () => { rule.hidden = tip.hidden = true; });
}
