// Polls /-/stats and fills the page in. Everything from the server is set as text.

const POLL = 5000;
const STATES = { up: "up", down: "down", paused: "rate-limited", untried: "no answer yet" };
// Only the browser knows the scheme and the path prefix that a proxy in front adds.
const here = location.origin + location.pathname.replace(/\/+$/, "");
const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");
const shown = new Map();
let latest, timer;

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

// Rebuilding what has not changed would take away the reader's selection and focus.
function fill(id, data, build = (text) => [text]) {
  const key = JSON.stringify(data);
  if (shown.get(id) !== key) byId(id).replaceChildren(...build(data));
  shown.set(id, key);
}

function setState(kind, text) {
  byId("state").className = `state ${kind}`;
  fill("state", text);
}

function condition({ origins, store, draining, reload_failed: refused }) {
  const down = origins.flatMap((origin) => origin.upstreams).filter((each) => each.state === "down");
  if (draining) return ["degraded", "Shutting down"];
  if (down.some((each) => each.role === "origin")) return ["down", "Origin down"];
  if (!store.writable) return ["degraded", "Disk refuses writes"];
  if (down.length) return ["degraded", `Serving, ${count(new Set(down.map((each) => each.url)).size, "upstream")} down`];
  if (refused) return ["degraded", "Serving, but the last reload failed"];
  return ["up", "Serving"];
}

function upstream({ url, role, state, error, received_bytes: received }) {
  const note = element("p", "note", `${role} · ${error ?? `${size(received)} received`}`);
  const name = element("div", "", element("code", "", url), note);
  return element("li", "", name, element("span", `state ${state}`, STATES[state]));
}

function upstreams(origins) {
  return origins.flatMap((origin) => [
    ...(origins.length > 1 ? [element("h3", "", `For ${origin.url}`)] : []),
    element("ol", "", ...origin.upstreams.map(upstream)),
  ]);
}

function reasons([found, evicted, seconds]) {
  const row = (tag, ...cells) => element("tr", "", ...cells.map((cell) => element(tag, "", ...[cell].flat())));
  const rows = found.map(({ reason, meaning, advice, recent, total }) =>
    row("td", [element("code", "", reason), element("p", "", meaning), element("p", "note", `To do: ${advice}`)], recent.toLocaleString("en"), total.toLocaleString("en")));
  const table = element("table", "", row("th", "Reason", `Last ${duration(seconds)}`, "Since start"), ...rows);
  const misses = evicted
    ? `${size(evicted)} has been evicted since start, and is fetched again when wanted. If that passes the cache's size within a day, raise max_size.`
    : "Nothing has been evicted, so other misses were first requests. Warming fetches those ahead of time; for full clones, it needs warm_history.";
  return [rows.length ? table : element("p", "", "Every request so far could be cached."), element("p", "note", misses)];
}

async function copy(code) {
  try {
    await navigator.clipboard.writeText(code.textContent);
    return true;
  } catch {
    // Browsers offer no clipboard API over plain HTTP.
    getSelection().selectAllChildren(code);
    return document.execCommand("copy");
  }
}

function command([purpose, line]) {
  const [code, button] = [element("code", "", line), element("button", "", "Copy")];
  button.addEventListener("click", async () => {
    button.textContent = (await copy(code)) ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return [element("p", "note", purpose), element("div", "command", code, button)];
}

// A download that fails, or is no git config, leaves an empty file, and so git going direct.
// Another job may hold the lock on the global config, while it writes the same key.
function fetchConfig(base, stats) {
  const query = base === stats.url ? "" : `?cache=${encodeURIComponent(base)}`;
  const patterns = stats.origins.flatMap(({ url }) => {
    const escaped = url.replace(/[[\]]/g, "\\$&");
    return [`${escaped.replace("://", "://*")}/**`, `*@${new URL(url).hostname.replace(/[[\]]/g, "\\$&")}:*/**`];
  });
  return [
    "f=~/.cacheproxy.gitconfig",
    `curl -fsm1.4 ${shellWord(`${base}/-/gitconfig${query}`)} >"$f.$$" && git config -lf "$f.$$" >/dev/null || true >"$f.$$"`,
    'mv "$f.$$" "$f"',
    `for p in ${[...new Set(patterns)].map(shellWord).join(" ")}; do git config --global --fixed-value "includeIf.hasconfig:remote.*.url:$p.path" "$f" "$f" || true; done`,
  ].join("; ");
}

function commands(stats) {
  const base = stats.url_source === "host" ? here : stats.url;
  const clones = stats.origins.map(({ url, prefix }) => [
    stats.origins.length > 1 ? `Clone through this cache, in place of ${url}` : "Clone through this cache",
    `git clone --filter=blob:none ${shellWord(`${base}/${prefix && `${prefix}/`}GROUP/REPO.git`)}`,
  ]);
  const attach = stats.origins.map(({ url }) => [
    `Send every clone from ${url} through this cache`,
    `cacheproxy attach --cache ${shellWord(base)} --global ${shellWord(`${url}/`)}`,
  ]);
  const plain = ["The same without Python, in a runner's image or a job hook", fetchConfig(base, stats)];
  return [...clones, ...attach, plain, ["Or, in a partial clone that you have", `cacheproxy attach --cache ${shellWord(base)}`]];
}

// One row of four figures: Git's objects, or with the prefix "lfs_" those of LFS.
function figures({ recent, total, store }, prefix) {
  const of = (counts, key) => counts[prefix + key];
  const wanted = (counts) => {
    const objects = of(counts, "hits") + of(counts, "misses");
    return objects ? `of ${count(objects, "object")}` : "no objects wanted";
  };
  const [now, since, bytes] = [of(recent, "object_hit_ratio"), of(total, "object_hit_ratio"), of(total, "byte_hit_ratio")];
  const cards = {
    now: [percent(now), `${wanted(recent)} in ${duration(recent.seconds)}`, now],
    total: [percent(since), wanted(total), since],
    saved: [size(of(total, "saved_bytes")), bytes === null ? "since start" : `${percent(bytes)} of cacheable bytes`, bytes],
    disk: [size(of(store, "bytes")), `of ${size(store.max_bytes)} · ${count(of(store, "objects"), prefix ? "object" : "file")}`, of(store, "bytes") / store.max_bytes],
  };
  for (const [name, [figure, note, share]] of Object.entries(cards)) {
    const id = prefix.replace("_", "-") + name;
    fill(id, figure);
    fill(`${id}-note`, note);
    byId(`${id}-bar`).style.width = `${100 * (share ?? 0)}%`;
  }
}

function render(stats) {
  const { total, store, timeline } = stats;
  const hasLfs = Boolean(total.lfs_hits + total.lfs_misses || store.lfs_objects);
  byId("lfs").hidden = !hasLfs;
  for (const prefix of hasLfs ? ["", "lfs_"] : [""]) figures(stats, prefix);
  const texts = {
    region: stats.region ?? "",
    "chart-title": `Hit rate over the last ${duration(timeline.span_seconds)}`,
    about: [
      `Version ${stats.version}`,
      `up ${duration(stats.uptime_seconds)}`,
      count(total.requests, "request"),
      count(total.errors, "error"),
      `${size(total.passthrough_bytes)} passed through`,
      ...(total.outage_grants ? [`${count(total.outage_grants, "request")} under outage grace`] : []),
    ].join(" · "),
  };
  for (const [id, text] of Object.entries(texts)) fill(id, text);
  document.title = stats.region ? `cacheproxy · ${stats.region}` : "cacheproxy";
  fill("reasons", [stats.not_cached, store.evicted_bytes, stats.recent.seconds], reasons);
  fill("upstreams", stats.origins, upstreams);
  fill("setup", commands(stats), (lines) => lines.flatMap(command));
  setState(...condition(stats));
  main.hidden = false;
  main.className = "";
  drawChart(byId("chart"), timeline);
}

async function refresh() {
  try {
    const response = await fetch(`${here}/-/stats`, { signal: AbortSignal.timeout(2 * POLL) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    const stats = await response.json();
    render(stats);
    latest = stats;
  } catch (error) {
    console.warn(error);
    setState("down", "No answer from the cache; retrying");
    main.className = "stale";
  }
  clearTimeout(timer);
  // A forgotten tab should not keep the cache busy.
  if (!document.hidden) timer = setTimeout(refresh, POLL);
}

addEventListener("resize", () => latest && drawChart(byId("chart"), latest.timeline));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
