// Asks for overview.json every second and draws it. Whatever the cluster says becomes a text node.

const WINDOW_SECONDS = 120;
const STATES = ["running", "compensating", "stuck", "completed", "compensated"];
const samples = [];
let previous = null;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, style, ...children) => fill(document.createElement(tag), { class: style }, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const show = (id, ...children) => document.getElementById(id).replaceChildren(...children);
const hue = (node) => `hue${node % 6}`;
const number = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(bytes || 1) / 10));
  return `${number(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

// `rows` is null if the node could not find out.
function table(header, rows) {
  if (!rows?.length) return html("p", "faint", rows ? "None." : "Not known at the moment.");
  const row = (tag, cells) => html("tr", "", ...cells.map((cell) => html(tag, "", cell)));
  return html("table", "", row("th", header), ...rows.map((cells) => row("td", cells)));
}

// Stuck sagas are the application's trouble and not the cluster's, but they need a person too.
function verdict({ problems, sagas }) {
  const stuck = sum(Object.values(sagas ?? {}).map((counts) => counts.stuck ?? 0));
  const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
  const troubles = [...problems, ...(stuck ? [`stuck sagas: ${stuck}`] : [])].map(sentence);
  return html("span", troubles.length ? "bad" : "good", troubles.join(" ") || "All is well.");
}

function nodeRow(node, maxOffset) {
  const { state, clock_offset_ms: offset } = node;
  return [
    html("span", `swatch ${hue(node.id)}`, node.id),
    node.address,
    node.zone ?? "–",
    html("span", state === "up" ? "good" : "bad", node.standing === "active" ? state : `${state}, ${node.standing}`),
    node.leaders,
    node.replicas,
    size(node.size),
    `${number(node.lag)} entries`,
    node.up ? html("span", Math.abs(offset) > maxOffset / 2 ? "bad" : "", `${offset.toFixed(1)} ms`) : "–",
  ];
}

function rangeTile(range) {
  const span = range.start === null ? "(system)" : `${range.start || "(first)"} … ${range.end ?? "(last)"}`;
  const leader = range.leader ? `leader ${range.leader}` : "no leader";
  const tile = html(
    "div",
    `range ${range.leader ? hue(range.leader) : ""}`,
    html("div", "key", span),
    html("div", !range.leader || range.under_replicated ? "bad" : "", `${leader} of ${range.replicas.join(", ")}`),
    html("div", "faint", `${size(range.size)}, ${number(range.load)}/s`),
  );
  tile.title = `range ${range.id}: ${span}`;
  return tile;
}

// What all nodes have served between two overviews. One that restarted has lost its counts.
function served(before, after, kind) {
  const total = Array(after.buckets.length + 1).fill(0);
  for (const [id, now] of Object.entries(after.traffic)) {
    const gained = now[kind].map((count, i) => count - before.traffic[id]?.[kind][i]);
    if (gained.every((count) => count >= 0)) gained.forEach((count, i) => (total[i] += count));
  }
  return total;
}

function quantileMs(counts, bounds, share) {
  let rank = share * sum(counts);
  for (const [i, count] of counts.entries()) {
    const low = bounds[i - 1] ?? 0;
    if (count && rank <= count) return 1000 * (low + (((bounds[i] ?? low) - low) * rank) / count);
    rank -= count;
  }
  return null;
}

function sample(overview) {
  const seconds = previous && overview.seconds - previous.seconds;
  if (seconds > 0) {
    const point = { at: overview.seconds };
    for (const kind of ["read", "write"]) {
      const counts = served(previous, overview, `${kind}s`);
      point[`${kind}s`] = sum(counts) / seconds;
      point[`${kind} p50`] = quantileMs(counts, overview.buckets, 0.5);
      point[`${kind} p99`] = quantileMs(counts, overview.buckets, 0.99);
    }
    samples.push(point);
    while (samples[0].at < point.at - WINDOW_SECONDS) samples.shift();
  }
  previous = overview;
}

function plot(names, now) {
  const [width, height, left, top] = [550, 130, 48, 8];
  const most = Math.max(1, ...samples.flatMap((point) => names.map((name) => point[name])));
  const step = 10 ** Math.floor(Math.log10(most));
  const ceiling = Math.ceil(most / step) * step;
  const seconds = Math.max(20, now - (samples[0]?.at ?? now));
  const x = (at) => width - ((now - at) / seconds) * (width - left);
  const y = (value) => height - (value / ceiling) * (height - top);
  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    svg("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
  ]);
  const lines = names.map((name, n) => {
    const move = (point, i) => `${samples[i - 1]?.[name] == null ? "M" : "L"}${x(point.at)},${y(point[name])}h0`;
    const d = samples.map((point, i) => (point[name] === null ? "" : move(point, i))).join("");
    return svg("path", { d, class: hue(n + 1) });
  });
  const times = [
    svg("text", { x: left, y: height + 14 }, `${Math.round(seconds)} s ago`),
    svg("text", { x: width, y: height + 14, "text-anchor": "end" }, "now"),
  ];
  const legend = names.map((name, n) => {
    const last = samples.at(-1)?.[name];
    return html("span", `swatch ${hue(n + 1)}`, `${name} ${last == null ? "–" : number(last)}`);
  });
  const frame = { viewBox: `0 0 ${width + 2} ${height + 18}`, role: "img", "aria-label": names.join(", ") };
  return [svg("svg", frame, ...grid, ...times, ...lines), html("div", "legend", ...legend)];
}

function draw(overview) {
  const { nodes, ranges, feeds, sagas } = overview;
  const key = (text) => html("span", "key", text);
  const txnRow = (txn) => [key(txn.anchor), `${number(txn.age_ms / 1000)} s`, txn.intents, txn.ranges.join(", ")];
  const feedRow = ([name, feed]) => [name, key(feed.prefix), `${number(feed.behind_s)} s`];
  const sagaRow = ([type, counts]) => [type, ...STATES.map((state) => number(counts[state] ?? 0))];
  sample(overview);
  show("verdict", verdict(overview));
  show("viewpoint", `as node ${overview.node} sees it`);
  const header = ["node", "address", "zone", "state", "leads", "replicas", "size", "lag", "clock offset"];
  show("nodes", table(header, nodes.map((node) => nodeRow(node, overview.max_offset_ms))));
  show("throughput", ...plot(["reads", "writes"], overview.seconds));
  show("latency", ...plot(["read p50", "write p50", "read p99", "write p99"], overview.seconds));
  show("ranges", ...ranges.map(rangeTile));
  show("transactions", table(["anchor key", "age", "writes", "ranges"], overview.transactions.map(txnRow)));
  show("prepared", table(["global id", "age", "writes", "ranges"], overview.prepared.map(txnRow)));
  show("feeds", table(["name", "prefix", "behind"], feeds && Object.entries(feeds).map(feedRow)));
  show("sagas", table(["type", ...STATES], sagas && Object.entries(sagas).map(sagaRow)));
}

async function refresh() {
  let overview = null;
  try {
    // The page's own address may hold a password, which fetch would refuse.
    const address = new URL("overview.json", location.origin + location.pathname);
    const response = await fetch(address, { signal: AbortSignal.timeout(6000) });
    if (!response.ok) throw new Error(await response.text());
    overview = await response.json();
  } catch (error) {
    show("verdict", html("span", "bad", `This node does not answer; try another. (${error.message.trim()})`));
  }
  setTimeout(refresh, 1000);
  document.querySelector("main").classList.toggle("stale", !overview);
  if (overview) draw(overview);
}

refresh();
