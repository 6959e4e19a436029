// What the reader has chosen. It lives in the URL and nowhere else, so a link shows what its sender saw.

export const current = () => location.search.slice(1);

// The address of the page with one parameter set, or with `null`, without it.
export function withChoice(name, value) {
  const query = new URLSearchParams(location.search);
  if (value === null) query.delete(name);
  else query.set(name, value);
  return `?${query}`;
}

export function go(address) {
  history.pushState(null, "", location.origin + location.pathname + (address === "?" ? "" : address));
  dispatchEvent(new PopStateEvent("popstate"));
}

// Choices are plain links and menus, so that they work with a keyboard and in a new tab.
export function onChoice(listener) {
  addEventListener("popstate", listener);
  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="?"]');
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(link.getAttribute("href"));
  });
  document.addEventListener("change", ({ target }) => go(withChoice(target.name, target.value || null)));
}
