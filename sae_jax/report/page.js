// Sorting, filtering and printing the tables. Their rows are made from the columns of text beside them.
const collator = new Intl.Collator("en", {numeric: true});
const GROUP = {{ shown }}, MOST_PRINTED = 500, GROUPS_AT_ONCE = 4;
const count = number => number.toLocaleString("en");

function add(parent, tag, text = "", style = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  if (style) element.className = style;
  return element;
}

function addRows(table, columns, rows) {
  const body = document.createElement("tbody");
  for (const row of rows) {
    const line = add(body, "tr");
    for (const column of columns) add(line, "td", column.texts[row], column.style);
  }
  table.append(body);
}

function textRanks(texts) {
  const ranks = new Map([...new Set(texts)].sort(collator.compare).map((text, place) => [text, place + 1]));
  return texts.map(text => text === "" ? 0 : ranks.get(text));
}

function enliven(section) {
  const {rows, columns, blocks} = JSON.parse(section.querySelector("script").textContent);
  const table = section.querySelector("table"), heads = table.querySelectorAll("th");
  const [filter, all] = section.querySelectorAll("input"), printed = section.querySelector(".printed");
  const order = Array.from({length: rows}, (_, row) => row);
  let found = order, lines, timer;

  const widths = columns.map(column => column.width + 4);
  table.style.setProperty("--columns", widths.map(width => `minmax(${width}ch, ${width}fr)`).join(" "));
  table.style.setProperty("--width", `${widths.reduce((a, b) => a + b)}ch`);

  function status(shown) {
    const matching = found.length < rows ? ` that match “${filter.value.trim()}”, out of ${count(rows)}` : "";
    const first = shown < found.length ? `The first ${count(shown)} of ` : "";
    return `${first}${count(found.length)} row${found.length === 1 ? "" : "s"}${matching}.`;
  }

  // A few groups of rows at a time, so that the page answers while a long table fills.
  function fill(shown, start, groups) {
    const stop = Math.min(start + groups * GROUP, shown.length);
    for (let i = start; i < stop; i += GROUP) addRows(table, columns, shown.slice(i, i + GROUP));
    table.setAttribute("aria-busy", stop < shown.length);
    if (stop < shown.length) timer = setTimeout(fill, 0, shown, stop, GROUPS_AT_ONCE);
  }

  function show() {
    const wanted = filter.value.trim().toLowerCase();
    if (wanted) lines ??= order.map((_, row) => columns.map(each => each.texts[row]).join("\n").toLowerCase());
    found = wanted ? order.filter(row => lines[row].includes(wanted)) : order;
    const shown = found.slice(0, all.checked ? rows : GROUP);
    clearTimeout(timer);
    for (const body of [...table.tBodies]) body.remove();
    table.classList.toggle("many", shown.length > GROUP);
    fill(shown, 0, 1);
    section.querySelector("[role=status]").textContent = status(shown.length);
  }

  heads.forEach((head, place) => head.firstChild.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1, column = columns[place];
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const ranks = column.ranks ??= textRanks(column.texts);
    order.sort((a, b) => !ranks[a] - !ranks[b] || sign * (ranks[a] - ranks[b]));
    show();
  }));
  filter.oninput = all.onchange = show;
  show();

  addEventListener("beforeprint", () => {
    const shown = all.checked || found.length * blocks.length <= MOST_PRINTED ? found : found.slice(0, GROUP);
    const rest = shown.length < found.length ? " To print the rest, tick “Show all rows” in the HTML file." : "";
    printed.replaceChildren();
    add(printed, "p", status(shown.length) + rest, "note");
    blocks.forEach((block, place) => {
      if (place) add(printed, "p", "Further columns of the same rows.", "note");
      const part = add(printed, "table"), own = block.map(i => columns[i]), line = add(add(part, "thead"), "tr");
      for (const column of own) add(line, "th", column.name.replaceAll("_", "_\u200b"), column.style);
      addRows(part, own, shown);
    });
  });
  addEventListener("afterprint", () => printed.replaceChildren());
}

document.querySelectorAll(".sortable").forEach(enliven);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach(each => each.open = true));
