"use strict";
// Only the first rows are laid out, so that thousands of them sort and filter at once.
const FIRST_ROWS = 100;
const alphabet = new Intl.Collator(undefined, { numeric: true });
const plain = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

for (const listing of document.querySelectorAll(".listing")) {
  const find = (selector) => listing.querySelector(selector);
  const body = find("tbody");
  const search = find("[type=search]");
  const onlyFlagged = find("[type=checkbox]");
  const headers = [...listing.querySelectorAll("th")];
  const rows = [...body.rows].map((element) => ({
    element,
    name: plain([...element.querySelectorAll(".text")].map((cell) => cell.textContent).join(" ")),
  }));
  let limit = FIRST_ROWS;

  const show = (most = limit) => {
    const wanted = plain(search.value.trim());
    const found = rows.filter(
      ({ element, name }) =>
        name.includes(wanted) && (!onlyFlagged.checked || element.classList.contains("flagged")),
    );
    const shown = document.createDocumentFragment();
    for (const { element } of found.slice(0, most)) shown.append(element);
    body.replaceChildren(shown);
    const [now, all] = [body.rows.length, rows.length].map((n) => n.toLocaleString("en"));
    const matches = found.length > most && found.length < rows.length;
    find("output").textContent = matches
      ? `${now} of ${found.length.toLocaleString("en")} matching rows`
      : `${now} of ${all} rows`;
    find(".all").hidden = found.length <= most;
  };

  const sort = (header, column) => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headers) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = header.classList.contains("number");
    for (const row of rows) {
      const cell = row.element.cells[column];
      row.blank = cell.textContent === "";
      row.key = numeric ? Number(cell.dataset.v) : cell.textContent;
    }
    const compare = numeric ? (a, b) => (a > b) - (a < b) : alphabet.compare;
    rows.sort((a, b) => a.blank - b.blank || sign * compare(a.key, b.key));
    show();
  };

  headers.forEach((header, column) => header.addEventListener("click", () => sort(header, column)));
  search.addEventListener("input", () => show());
  onlyFlagged.addEventListener("change", () => show());
  find(".all").addEventListener("click", () => show((limit = Infinity)));
  addEventListener("beforeprint", () => show(Infinity));
  addEventListener("afterprint", () => show());
  find(".controls").hidden = false;
  show();
}
