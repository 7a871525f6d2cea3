"use strict";

// Seconds between two points of a chart, and between two requests.
const PERIOD = 2;
const TONES = {
  running: "ok", finished: "ok", unowned: "warning",
  retrying: "failed", blocked: "failed", misconfigured: "failed",
  delivered: "ok", parked: "warning", dead: "failed",
};

// Strings become text nodes, so no name or error is ever read as markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

function drawing(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value, units) {
  const [unit, size] = units.findLast(([, size]) => value >= size) ?? units[0];
  return `${number(value / size)} ${unit}`;
}
const span = (seconds) => scaled(seconds, [["ms", 0.001], ["s", 1], ["min", 60], ["h", 3600], ["d", 86400]]);
const bytes = (size) => scaled(size, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, n) => [unit, 1024 ** n]));

function tiles(status) {
  const { slot, undelivered, dead_letters: letters } = status;
  const tile = (label, value, note, tone = "") =>
    element("div", `card tile ${tone}`, element("small", "", label), element("strong", "", value), element("small", "", note));
  const age = status.oldest_undelivered_seconds;
  const room = slot.headroom_bytes === null ? "no cap" : `${bytes(Math.max(slot.headroom_bytes, 0))} of headroom`;
  const rate = status.pipelines.reduce((sum, pipeline) => sum + pipeline.rate, 0);
  return element("section", "tiles",
    tile("Oldest undelivered", undelivered ? span(age) : "none", `${count(undelivered, "message")} waiting`, age > 60 ? "warning" : ""),
    tile("Retained WAL", slot.retained_bytes === null ? "–" : bytes(slot.retained_bytes), room),
    slot.chosen_source === "table"
      ? tile("Sequencer", "from the table", count(slot.relays, "relay"), slot.has_sequencer ? "ok" : "failed")
      : tile("Slot", slot.state, `${count(slot.relays, "relay")}, ${count(slot.repairs, "repair")}`, slot.state === "streaming" ? "ok" : "failed"),
    tile("Delivering", `${number(rate)}/s`, count(status.pipelines.length, "pipeline")),
    tile("Dead letters", number(letters), "unresolved", letters ? "warning" : ""));
}

function problem({ level, message, fix }) {
  const parts = (fix ?? "").split("`").map((part, n) => (n % 2 ? element("code", "", part) : part));
  return element("div", `problem ${level}`, element("p", "", message), fix && element("p", "quiet", "Fix: ", ...parts));
}

// A period with no point was idle: its rate and lag are zero, and it has no latency.
function series(points, column, seconds, idle) {
  const byAge = new Map(points.map((point) => [point[0], point[column]]));
  const values = [];
  for (let ago = seconds; ago > 0; ago -= PERIOD) values.push(byAge.get(ago) ?? idle);
  return values;
}

// `latest` may be newer than the last point, and counts towards the peak.
function chart({ label, value, latest, note, format, lines, tone }) {
  const peak = Math.max(0, latest, ...lines.flat());
  const plot = drawing("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true });
  lines.forEach((values, index) => {
    const steps = values.map((y, n) => {
      if (y === null) return "";
      const at = `${((100 * n) / (values.length - 1)).toFixed(1)} ${(100 - (92 * y) / (peak || 1)).toFixed(1)}`;
      return (values[n - 1] ?? null) === null ? `M${at}h0` : `L${at}`;
    }).join("");
    if (lines.length === 1) plot.append(drawing("path", { class: "area", d: `${steps}V100H0Z` }));
    plot.append(drawing("path", { class: index ? "second" : "first", d: steps }));
  });
  return element("figure", tone,
    element("figcaption", "", label, peak > 0 && element("span", "", `peak ${format(peak)}`)),
    element("strong", "", value, note && element("small", "", note)), plot);
}

function charts(pipeline, points, seconds) {
  const { lag, rate, latency_p50_seconds: p50, latency_p99_seconds: p99 } = pipeline;
  const perSecond = (value) => `${number(value)}/s`;
  const rates = chart({ label: "Rate", value: perSecond(rate), latest: rate, format: perSecond, lines: [series(points, 1, seconds, 0)] });
  if (pipeline.direction === "reverse") return [rates];
  // Only a relay that runs the pipeline records its lag.
  const lags = pipeline.owner ? [series(points, 2, seconds, 0)] : [];
  return [
    rates,
    chart({
      label: "Lag", value: number(lag), latest: lag, note: lag > 0 && `oldest ${span(pipeline.lag_seconds)}`,
      format: number, lines: lags, tone: TONES[pipeline.state] === "failed" ? "failed" : "",
    }),
    chart({
      label: "Median latency", value: p50 === null ? "–" : span(p50), note: p99 !== null && `p99 ${span(p99)}`,
      tone: "paired", latest: p99, format: span, lines: [series(points, 3, seconds, null), series(points, 4, seconds, null)],
    }),
  ];
}

function pipelineCard(pipeline, status, seconds) {
  const { name, relay_group: group, state, last_error: error } = pipeline;
  const end = (side, kind, text) => element("div", `end ${side}`, element("small", "", kind), text);
  const outside = end("outside", pipeline.backend, Object.hasOwn(status.endpoints, name) ? status.endpoints[name] : "–");
  const [from, to] = pipeline.direction === "forward"
    ? [end("inside", "outbox", pipeline.outbox), outside]
    : [outside, end("inside", "inbox", pipeline.inbox)];
  const tone = TONES[state] ?? "";
  const facts = [
    pipeline.owner && `on ${pipeline.owner}`,
    group && group !== "default" && `group ${group}`,
    error && tone !== "failed" && `last error ${span(pipeline.last_error_seconds_ago)} ago: ${error}`,
  ];
  const history = status.history.find((entry) => entry.name === name && entry.relay_group === group);
  return element("article", "card pipeline",
    element("div", "",
      element("div", "title", element("h3", "", name), element("span", `pill ${tone}`, state),
        pipeline.dead_letters > 0 && element("span", "pill warning", count(pipeline.dead_letters, "dead letter")),
        pipeline.parked_keys > 0 && element("span", "pill warning", count(pipeline.parked_keys, "parked key"))),
      element("div", "route", from, element("span", `arrow ${tone}`, "→"), to),
      element("div", "facts", facts.filter(Boolean).join(" · "))),
    ...charts(pipeline, history?.points ?? [], seconds));
}

const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));

function inboxTable(inboxes) {
  const shown = (value, format) => (value === null ? "–" : format(value));
  return element("table", "card", row("th", ["Inbox", "State", "Pending", "Oldest", "Dead letters"]),
    ...inboxes.map(({ name, state, pending, oldest_pending_seconds: age, dead_letters: dead }) =>
      row("td", [name, state, shown(pending, number), shown(age, span), shown(dead, number)])));
}

function groupTable(groups) {
  return element("table", "card", row("th", ["Group", "Outbox", "Consumers", "Lag", "Oldest"]),
    ...groups.map(({ name, outbox, consumers, lag, lag_seconds: age }) =>
      row("td", [name, outbox, number(consumers), number(lag), lag ? span(age) : "–"])));
}

function parkedTable(keys) {
  return element("table", "card", row("th", ["Pipeline", "Key", "First id", "Messages", "Attempts", "Next try", "Last error"]),
    ...keys.map(({ pipeline, key, message_id: id, messages, attempts, retry_in_seconds: wait, last_error: error }) =>
      row("td", [pipeline, key ?? "–", String(id), number(messages), number(attempts), wait ? `in ${span(wait)}` : "now", error])));
}

function traced({ id, event_id: eventId, outbox, created_at: createdAt, lsn, xid, position, readers }) {
  const facts = [
    ["Message", id], ["event id", eventId], ["outbox", outbox], ["created", createdAt],
    ["commit", lsn], ["transaction", xid], ["position", position],
  ];
  const reader = ({ kind, name, relay_group: group }) =>
    (name === null ? "–" : `${kind} ${name}${group && group !== "default" ? ` (${group})` : ""}`);
  return [
    element("p", "quiet", facts.filter(([, value]) => value !== null).map((fact) => fact.join(" ")).join(" · ")),
    element("table", "card", row("th", ["Reader", "State", "Why"]),
      ...readers.map((fate) => row("td", [reader(fate), element("span", `pill ${TONES[fate.state] ?? ""}`, fate.state), fate.reason]))),
  ];
}

async function search(wanted) {
  let shown = [];
  if (wanted) {
    const answer = await fetch(`trace.json?${new URLSearchParams({ id: wanted })}`).then((response) => response.json())
      .catch((error) => ({ error: `the relay does not answer: ${error.message}` }));
    shown = answer.messages?.flatMap(traced) ?? [problem({ level: "warning", message: answer.error, fix: answer.fix })];
  }
  document.getElementById("trace").replaceChildren(...shown);
}

function setVerdict(tone, text) {
  Object.assign(document.getElementById("verdict"), { className: `pill ${tone}`, textContent: text });
  document.title = `pg-tide: ${text}`;
}

function render(status) {
  const { relay, pipelines, consumer_groups: groups } = status;
  const unready = relay.unready && { level: "failed", message: `this relay is not ready: ${relay.unready}` };
  const problems = [unready, ...status.problems].filter(Boolean);
  setVerdict(problems[0]?.level ?? "ok", problems.length ? count(problems.length, "problem") : "healthy");
  document.getElementById("database").textContent = relay.database;
  document.getElementById("relay").textContent = `pg-tide ${relay.version} on ${relay.name}`;

  const oldest = Math.max(0, ...status.history.map((entry) => entry.points[0][0]));
  const minutes = Math.min(Math.max(Math.round(oldest / 60), 1), 5);
  const sections = [tiles(status)];
  if (problems.length) sections.push(element("h2", "", "Needs attention"), ...problems.map(problem));
  sections.push(element("h2", "", `Pipelines, last ${minutes === 1 ? "minute" : `${minutes} minutes`}`),
    ...pipelines.map((pipeline) => pipelineCard(pipeline, status, minutes * 60)));
  if (!pipelines.length) {
    sections.push(element("p", "card empty quiet", "None yet. Make one with ", element("code", "", "tide.relay_set_outbox"), "."));
  }
  if (status.parked_keys.length) sections.push(element("h2", "", "Parked keys, those due first"), parkedTable(status.parked_keys));
  if (groups.length) sections.push(element("h2", "", "Consumer groups"), groupTable(groups));
  if (status.inboxes.length) sections.push(element("h2", "", "Inboxes"), inboxTable(status.inboxes));
  document.getElementById("status").replaceChildren(...sections);
}

async function refresh() {
  let trouble;
  try {
    const status = await (await fetch("status.json", { signal: AbortSignal.timeout(30000) })).json();
    trouble = status.error;
    // Redrawing would take away a fix that someone is about to copy.
    if (!trouble && getSelection().isCollapsed) render(status);
  } catch (error) {
    trouble = `the relay does not answer: ${error.message}`;
  }
  Object.assign(document.getElementById("outage"), { hidden: !trouble, textContent: trouble ?? "" });
  document.getElementById("status").classList.toggle("stale", Boolean(trouble));
  if (trouble) setVerdict("failed", "no data");
  setTimeout(refresh, PERIOD * 1000);
}

// The address keeps the search, so that it can be passed on.
const box = document.getElementById("wanted");
box.value = new URLSearchParams(location.search).get("id") ?? "";
box.addEventListener("keydown", (event) => {
  if (event.key !== "Enter") return;
  const id = box.value.trim();
  history.replaceState(null, "", id ? `?${new URLSearchParams({ id })}` : location.pathname);
  search(id);
});
search(box.value);
refresh();
